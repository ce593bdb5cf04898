//! A library for `LD_PRELOAD` that makes a process's disk misbehave.
//!
//! A fault is on while a file of its name exists in the folder that `BAD_DISK_FLAGS` names.
//! `tests/support/bad_disk.rs` compiles this file and switches the faults.
#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_long, c_void};
use std::path::Path;
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::Duration;

const EIO: c_int = 5;
const SIGKILL: c_int = 9;
const RTLD_NEXT: *mut c_void = -1_isize as *mut c_void;

// SAFETY: These are the C library's signatures. The functions marked safe accept any argument.
unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    safe fn __errno_location() -> *mut c_int;
    safe fn raise(signal: c_int) -> c_int;
}

/// Replaces each C function by one that first calls a hook, and fails if the hook gives an error
/// number.
macro_rules! intercept {
    ($($hook:ident => fn $name:ident($($argument:ident: $type:ty),+) -> $result:ty;)+) => {$(
        // SAFETY: The symbol has the signature of the C function that it replaces.
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),+) -> $result {
            type Function = unsafe extern "C" fn($($type),+) -> $result;
            static REAL: LazyLock<Function> = LazyLock::new(|| {
                let address = next_symbol(concat!(stringify!($name), "\0"));
                // SAFETY: The address is that of the C function with this name and signature.
                unsafe { std::mem::transmute::<*mut c_void, Function>(address) }
            });
            if let Err(number) = $hook() {
                // SAFETY: The pointer is to this thread's `errno`, which is always valid.
                unsafe { *__errno_location() = number };
                return -1;
            }
            // SAFETY: The caller's arguments are passed on unchanged.
            unsafe { REAL($($argument),+) }
        }
    )+};
}

intercept! {
    before_sync => fn fsync(file: c_int) -> c_int;
    before_sync => fn fdatasync(file: c_int) -> c_int;
    before_write => fn pwrite(file: c_int, bytes: *const c_void, count: usize, at: c_long) -> isize;
    before_write => fn pwrite64(file: c_int, bytes: *const c_void, count: usize, at: i64) -> isize;
    before_read => fn pread(file: c_int, bytes: *mut c_void, count: usize, at: c_long) -> isize;
    before_read => fn pread64(file: c_int, bytes: *mut c_void, count: usize, at: i64) -> isize;
}

fn before_sync() -> Result<(), c_int> {
    loop {
        // Checked during a stall too, so that a test can end a stalled sync with a crash.
        if is_on("DieAtSync") {
            raise(SIGKILL);
        }
        if !is_on("StallSync") {
            return Ok(());
        }
        sleep(Duration::from_millis(5));
    }
}

fn before_write() -> Result<(), c_int> {
    if is_on("FailWrite") { Err(EIO) } else { Ok(()) }
}

fn before_read() -> Result<(), c_int> {
    if is_on("SlowRead") {
        sleep(Duration::from_millis(200));
    }
    Ok(())
}

fn is_on(fault: &str) -> bool {
    std::env::var_os("BAD_DISK_FLAGS").is_some_and(|flags| Path::new(&flags).join(fault).exists())
}

/// The address that `name` would have without this library.
fn next_symbol(name: &str) -> *mut c_void {
    let name = CStr::from_bytes_with_nul(name.as_bytes()).expect("the name ends with a zero byte");
    // SAFETY: `RTLD_NEXT` is a valid handle, and `name` is a C string.
    let address = unsafe { dlsym(RTLD_NEXT, name.as_ptr()) };
    assert!(!address.is_null(), "the C library has no {name:?}");
    address
}
