//! Serial ports, by name or by their USB adapter's serial number.

use std::io;
use std::path::Path;

use labtap_protocols::audit::{Device, DeviceIdType};
use tokio_serial::{ErrorKind, SerialPort as _, SerialPortType, SerialStream};

use super::{LinkError, OpenedWire};
use crate::config::SerialSettings;

/// Opens the port on another thread, because a USB driver can be slow.
pub(super) async fn open(port: String, settings: SerialSettings) -> Result<OpenedWire, LinkError> {
    let opened = tokio::task::spawn_blocking(move || open_now(&port, settings)).await;
    opened.unwrap_or_else(|error| Err(LinkError { problem: error.to_string(), help: None }))
}

fn open_now(port: &str, settings: SerialSettings) -> Result<OpenedWire, LinkError> {
    let (name, usb_serial) = resolve(port, &adapters())?;
    let builder = tokio_serial::new(&name, settings.baud)
        .data_bits(settings.data_bits)
        .parity(settings.parity)
        .stop_bits(settings.stop_bits)
        .flow_control(settings.flow_control);
    let mut stream = SerialStream::open(&builder).map_err(|error| explain(&name, &error))?;
    // Some instruments wait for DTR and RTS. A port without these lines still works, so errors are
    // ignored.
    let _ = stream.write_data_terminal_ready(true);
    if settings.flow_control != tokio_serial::FlowControl::Hardware {
        let _ = stream.write_request_to_send(true);
    }
    let device = match usb_serial {
        Some(id) => Device { id_type: DeviceIdType::UsbSerial, id },
        None => Device { id_type: DeviceIdType::Address, id: name.clone() },
    };
    Ok(OpenedWire { wire: Box::new(stream), peer: name, device, local_address: None })
}

/// A serial port of this machine.
#[derive(Debug)]
#[non_exhaustive]
pub struct SerialPort {
    pub name: String,
    /// For a USB adapter: its vendor and product ids, and its maker's names.
    pub usb: Option<String>,
    pub usb_serial: Option<String>,
}

pub fn serial_ports() -> Vec<SerialPort> {
    let ports = tokio_serial::available_ports().unwrap_or_default().into_iter();
    let describe = |port: tokio_serial::SerialPortInfo| match port.port_type {
        SerialPortType::UsbPort(usb) => {
            let parts =
                [Some(format!("{:04x}:{:04x}", usb.vid, usb.pid)), usb.manufacturer, usb.product];
            let identity = parts.into_iter().flatten().collect::<Vec<_>>().join(" ");
            SerialPort { name: port.port_name, usb: Some(identity), usb_serial: usb.serial_number }
        }
        _ => SerialPort { name: port.port_name, usb: None, usb_serial: None },
    };
    let mut ports: Vec<_> = ports.map(describe).collect();
    ports.sort_by(|a, b| (a.usb.is_none(), &a.name).cmp(&(b.usb.is_none(), &b.name)));
    ports
}

/// The name and serial number of each USB adapter.
fn adapters() -> Vec<(String, String)> {
    serial_ports().into_iter().filter_map(|port| Some((port.name, port.usb_serial?))).collect()
}

/// The port's present name, and its adapter's serial number if it has one.
fn resolve(
    port: &str,
    adapters: &[(String, String)],
) -> Result<(String, Option<String>), LinkError> {
    let Some(wanted) = port.strip_prefix("usb:") else {
        let real = Path::new(port).canonicalize().unwrap_or_else(|_| port.into());
        let adapter = adapters.iter().find(|(name, _)| Path::new(name) == real);
        return Ok((port.into(), adapter.map(|(_, serial)| serial.clone())));
    };
    let (problem, help) =
        match adapters.iter().filter(|(_, serial)| serial == wanted).collect::<Vec<_>>()[..] {
            [(name, serial)] => return Ok((name.clone(), Some(serial.clone()))),
            [] => ("no USB serial adapter has", "check that it is plugged in"),
            _ => (
                "several ports have",
                "name the port itself, because a guess could mix up two instruments",
            ),
        };
    Err(LinkError {
        problem: format!("cannot open {port}: {problem} that serial number"),
        help: Some(help.into()),
    })
}

fn explain(name: &str, error: &tokio_serial::Error) -> LinkError {
    let help = match error.kind {
        ErrorKind::Io(io::ErrorKind::PermissionDenied) if cfg!(unix) => {
            format!(
                "add the user \"{}\" to the group \"dialout\"",
                crate::system::identity::account()
            )
        }
        // A port that another program has open is also reported as "no device".
        ErrorKind::NoDevice if !cfg!(unix) || Path::new(name).exists() => {
            "check that it is plugged in, and that no other program has it open".into()
        }
        _ => "check the port's name and settings, and that its adapter is plugged in".into(),
    };
    LinkError { problem: format!("cannot open {name}: {}", error.description), help: Some(help) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adapter_is_found_by_serial_number_unless_that_is_ambiguous() {
        let adapters = [("COM7", "FT01"), ("COM8", "QUAD"), ("COM9", "QUAD")]
            .map(|(name, serial)| (name.into(), serial.into()));
        assert_eq!(resolve("usb:FT01", &adapters).unwrap(), ("COM7".into(), Some("FT01".into())));
        assert_eq!(resolve("COM8", &adapters).unwrap(), ("COM8".into(), Some("QUAD".into())));
        assert!(resolve("usb:QUAD", &adapters).unwrap_err().problem.contains("several"));
        assert!(resolve("usb:GONE", &adapters).unwrap_err().problem.contains("no USB"));
    }
}
