//! Print jobs on the wire, and a print server's IPP answers.
#![no_main]

use std::time::Duration;

use labtap_fuzz::{Outbox, pieces, privacy, seal};
use labtap_protocols::audit::Direction;
use labtap_protocols::workstation::print;
use labtap_protocols::workstation::print::ipp::{IppCursor, IppResponses};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [choice, input @ ..] = input else { return };
    if choice & 1 == 0 { spool(input, choice & 2 != 0) } else { ipp(input, choice & 2 != 0) }
});

fn spool(input: &[u8], shows_text: bool) {
    let mut observer = print::observer(privacy(shows_text));
    let mut now = Duration::ZERO;
    for piece in pieces(input) {
        now += piece.pause;
        observer.handle_timeout(now);
        observer.handle_input(Direction::Inbound, piece.bytes, now);
        if piece.flags & 7 == 7 {
            observer.handle_undelivered(Direction::Inbound);
        }
        assert!(observer.buffered() <= input.len());
    }
    observer.handle_close(Direction::Inbound, now);
    Outbox::default().store(observer.take().entries);
    assert_eq!(observer.buffered(), 0);
}

fn ipp(input: &[u8], shows_text: bool) {
    let (mut seen, privacy) = (Seen::default(), privacy(shows_text));
    for piece in pieces(input) {
        let mut answers = Answers::default();
        if answers.add(piece.bytes.to_vec()).is_ok() {
            let news = seen.update(&answers, piece.flags & 1 == 0, &privacy);
            news.events.iter().for_each(|draft| drop(seal(draft)));
            let saved = serde_json::to_string(&seen).unwrap();
            assert_eq!(serde_json::from_str::<Seen>(&saved).unwrap(), seen);
        }
    }
}
