//! The result of checking hash chains.

use std::io::{self, Write};

use labtap_protocols::audit::Verifier;

use super::text::counted;

/// Writes what a successful check covered.
pub(crate) fn write_verified(out: &mut impl Write, verifier: &Verifier) -> io::Result<()> {
    for (range, head) in verifier.streams() {
        writeln!(
            out,
            "stream {}: seq {} to {}, head {}",
            head.stream,
            range.start(),
            range.end(),
            head.hash
        )?;
    }
    let events = counted(verifier.events(), "event");
    let streams = counted(verifier.streams().count() as u64, "stream");
    if verifier.purged() > 0 {
        writeln!(
            out,
            "purged, and known by place and hash alone: {}",
            counted(verifier.purged(), "event")
        )?;
    }
    writeln!(out, "ok: {events} in {streams}, every chain intact")
}
