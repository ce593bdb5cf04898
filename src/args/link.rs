//! The flags that describe a link: a network address or a serial port.

use anyhow::anyhow;
use clap::{ArgGroup, Args};
use labtap_agent::{AllowList, Endpoint, SerialSettings};

#[derive(Args)]
#[command(group(ArgGroup::new("place").required(true).args(["to", "listen", "serial"])))]
pub(crate) struct LinkArgs {
    /// Connect to this address
    #[arg(long, visible_alias = "connect", value_name = "HOST:PORT")]
    to: Option<String>,
    /// Wait for a connection on this address
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// With --listen: refuse all but these addresses and networks, such as 10.1.2.30,10.1.3.0/24
    #[arg(long, value_name = "ADDRESSES", requires = "listen", conflicts_with_all = ["to", "serial"])]
    from: Vec<AllowList>,
    /// Open this serial port
    #[arg(long, value_name = "PORT")]
    serial: Option<String>,
    #[command(flatten)]
    settings: SerialArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Serial line")]
struct SerialArgs {
    /// Speed, in bits per second
    #[arg(long, default_value_t = 9600)]
    baud: u32,
    /// Number of data bits
    #[arg(long, default_value_t = 8)]
    data_bits: u8,
    /// Parity: none, even or odd
    #[arg(long, default_value = "none")]
    parity: String,
    /// Number of stop bits
    #[arg(long, default_value_t = 1)]
    stop_bits: u8,
    /// Flow control: none, software or hardware
    #[arg(long, default_value = "none")]
    flow_control: String,
}

impl LinkArgs {
    pub(crate) fn endpoint(&self) -> anyhow::Result<Endpoint> {
        self.optional_endpoint()?.ok_or_else(|| anyhow!("give --to, --listen or --serial"))
    }

    pub(crate) fn optional_endpoint(&self) -> anyhow::Result<Option<Endpoint>> {
        let serial = self.serial.as_deref().map(|port| self.serial_port(port)).transpose()?;
        Ok(self
            .to
            .clone()
            .map(Endpoint::Connect)
            .or(self
                .listen
                .clone()
                .map(|address| Endpoint::Listen(address, self.from.iter().cloned().collect())))
            .or(serial))
    }

    /// The serial port `port`, with the settings that the flags give.
    pub(crate) fn serial_port(&self, port: &str) -> anyhow::Result<Endpoint> {
        let SerialArgs { baud, data_bits, parity, stop_bits, flow_control } = &self.settings;
        let settings = SerialSettings::new(*baud, *data_bits, parity, *stop_bits, flow_control)
            .map_err(anyhow::Error::msg)?;
        Ok(Endpoint::Serial(port.into(), settings))
    }
}
