//! Reads the whole store: to export it, or to check every chain.

use std::collections::BTreeMap;
use std::io::Write;

use labtap_protocols::audit::Verifier;

use crate::streams::Stream;
use crate::{Error, Store};

/// What a check that found no break covered.
#[derive(Debug, Default)]
pub struct Verified {
    pub chains: Verifier,
    /// How many events are well chained but odd, for each way of being odd.
    pub flagged: BTreeMap<String, u64>,
}

impl Store {
    /// Writes every event's exact line, each stream in order.
    pub fn export(&self, out: &mut dyn Write) -> Result<(), Error> {
        self.database.read(|sql| {
            let mut write = |line: &[u8]| out.write_all(line).and_then(|()| out.write_all(b"\n"));
            for stream in Stream::all(sql)? {
                stream.each(sql, |line, _, _| write(line).map_err(Error::Output))?;
            }
            out.flush().map_err(Error::Output)
        })
    }

    pub fn verify(&self) -> Result<Verified, Error> {
        self.database.read(|sql| {
            let mut verified = Verified::default();
            for stream in Stream::all(sql)? {
                stream.each(sql, |line, stored, flag| {
                    if let Some(flag) = flag {
                        *verified.flagged.entry(flag.into()).or_default() += 1;
                    }
                    Ok(verified.chains.check_stored(line, stored)?)
                })?;
                verified.chains.check_end(stream.head)?;
            }
            let rows =
                sql.one("SELECT count(*) FROM events", &[], |row| row.integer(0))?.unwrap_or(0);
            match rows.cast_unsigned() - verified.chains.events() {
                0 => Ok(verified),
                stray => Err(Error::Invalid(format!(
                    "the store is broken: {stray} events belong to no stream"
                ))),
            }
        })
    }
}
