//! Both directions of a relay or tap, and the probe and the trace that read the same bytes.
#![no_main]

use std::time::Duration;

use labtap_fuzz::{MAX_BUFFERED, Outbox, chunks, dialect, protocol};
use labtap_protocols::audit::Direction;
use labtap_protocols::instrument::trace::Tracer;
use labtap_protocols::instrument::{machines, sniff};
use uuid::Uuid;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [choice, settings, input @ ..] = input else { return };
    let protocol = protocol(*choice);
    sniff::classify(input);
    sniff::signature(protocol, input);

    let mut observer = machines::observer(protocol, dialect(*settings), Uuid::nil());
    observer.set_two_sided(settings & 64 == 0);
    let mut tracer = Tracer::new(protocol, settings & 4 == 0);
    let mut outbox = Outbox::default();
    let mut now = Duration::ZERO;
    for chunk in chunks(input) {
        let end = now + chunk.pause;
        while let Some(deadline) = observer.poll_timeout().filter(|deadline| *deadline <= end) {
            now = now.max(deadline);
            observer.handle_timeout(now);
            let next = observer.poll_timeout();
            assert!(next.is_none_or(|next| next > deadline), "a deadline that never passes");
        }
        now = end;
        let from = Direction::BOTH[usize::from(chunk.flags & 1)];
        observer.handle_input(from, chunk.bytes, now);
        match chunk.flags >> 1 & 15 {
            1 => observer.handle_close(from, now),
            2 => observer.handle_line_lost(from),
            3 => observer.free_memory(now),
            _ => {}
        }
        outbox.store(observer.take().entries);
        assert!(observer.buffered() <= 2 * MAX_BUFFERED + chunk.bytes.len());
        let shown = tracer.render(chunk.bytes);
        assert!(!shown.contains('\x1b'), "a trace must not contain terminal escapes");
    }
    Direction::BOTH.into_iter().for_each(|from| observer.handle_close(from, now));
    outbox.store(observer.take().entries);
    assert!(outbox.unfinished.is_empty(), "unfinished text never became an event");
    assert_eq!(observer.buffered(), 0);
});
