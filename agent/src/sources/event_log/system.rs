//! The calls into the Windows event log.
#![expect(unsafe_code, reason = "Windows has no other interface to its event log")]

use std::io;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{ERROR_INSUFFICIENT_BUFFER, ERROR_NO_MORE_ITEMS};
use windows_sys::Win32::System::EventLog::{
    EVT_HANDLE, EVT_VARIANT, EvtChannelConfigEnabled, EvtClose, EvtGetChannelConfigProperty,
    EvtNext, EvtOpenChannelConfig, EvtQuery, EvtQueryChannelPath, EvtQueryReverseDirection,
    EvtRender, EvtRenderEventXml,
};

use super::{EventLog, QueryOrder};

const WAIT_MILLIS: u32 = 10_000;

pub(super) struct System;

impl EventLog for System {
    fn query(
        &self,
        channel: &str,
        xpath: &str,
        order: QueryOrder,
        most: usize,
    ) -> io::Result<Vec<String>> {
        let channel = wide(channel);
        let xpath = wide(xpath);
        let flags = EvtQueryChannelPath
            | if order == QueryOrder::NewestFirst { EvtQueryReverseDirection } else { 0 };
        // SAFETY: both texts end in a zero and outlive the call. Session 0 is this machine.
        let results =
            Handle::new(unsafe { EvtQuery(0, channel.as_ptr(), xpath.as_ptr(), flags as _) })?;
        let mut records = Vec::new();
        while records.len() < most {
            let mut record = 0;
            let mut count = 0;
            // SAFETY: `record` has room for the one handle that is asked for.
            match check(unsafe {
                EvtNext(results.0, 1, &raw mut record, WAIT_MILLIS, 0, &raw mut count)
            }) {
                Err(error) if is(&error, ERROR_NO_MORE_ITEMS as _) => break,
                next => records.push(next.and_then(|()| render(&Handle::new(record)?))?),
            }
        }
        Ok(records)
    }

    fn is_enabled(&self, channel: &str) -> io::Result<bool> {
        let channel = wide(channel);
        let mut value = EVT_VARIANT::default();
        let mut used = 0;
        // SAFETY: the text ends in a zero and outlives the call.
        let settings = Handle::new(unsafe { EvtOpenChannelConfig(0, channel.as_ptr(), 0) })?;
        // SAFETY: the size given is that of `value`, and a Boolean needs no room beyond it.
        check(unsafe {
            EvtGetChannelConfigProperty(
                settings.0,
                EvtChannelConfigEnabled,
                0,
                size_of::<EVT_VARIANT>() as u32,
                &raw mut value,
                &raw mut used,
            )
        })?;
        // SAFETY: the union was zeroed, and any bits are a valid BOOL.
        Ok(unsafe { value.Anonymous.BooleanVal } != 0)
    }
}

fn render(record: &Handle) -> io::Result<String> {
    let mut bytes = 0;
    let mut properties = 0;
    // SAFETY: with a size of 0 nothing is written to the buffer; the call gives the size needed.
    match check(unsafe {
        EvtRender(
            0,
            record.0,
            EvtRenderEventXml as _,
            0,
            null_mut(),
            &raw mut bytes,
            &raw mut properties,
        )
    }) {
        Err(error) if !is(&error, ERROR_INSUFFICIENT_BUFFER as _) => return Err(error),
        _ => {}
    }
    let mut text = vec![0u16; bytes.div_ceil(2) as usize];
    // SAFETY: `text` holds at least `bytes` bytes.
    check(unsafe {
        EvtRender(
            0,
            record.0,
            EvtRenderEventXml as _,
            bytes,
            text.as_mut_ptr().cast(),
            &raw mut bytes,
            &raw mut properties,
        )
    })?;
    Ok(String::from_utf16_lossy(&text).trim_end_matches('\0').into())
}

struct Handle(EVT_HANDLE);

impl Handle {
    fn new(handle: EVT_HANDLE) -> io::Result<Self> {
        if handle == 0 { Err(io::Error::last_os_error()) } else { Ok(Self(handle)) }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: the handle came from this interface, and is closed once.
        unsafe { EvtClose(self.0) };
    }
}

fn check(succeeded: i32) -> io::Result<()> {
    if succeeded == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn is(error: &io::Error, code: i32) -> bool {
    error.raw_os_error() == Some(code)
}

fn wide(text: &str) -> Vec<u16> {
    text.encode_utf16().chain([0]).collect()
}
