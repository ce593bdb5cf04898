//! Both ends of HL7, ASTM and raw links, with pauses and failing commits.
#![no_main]

use std::time::Duration;

use jiff::Timestamp;
use labtap_fuzz::{MAX_BUFFERED, Outbox, dialect, pieces, protocol};
use labtap_protocols::instrument::message::Protocol;
use labtap_protocols::instrument::session::{CommitOutcome, Now, Output, Session};
use labtap_protocols::instrument::{astm, hl7, raw};

const PATIENCE: Duration = Duration::from_secs(15);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [role, settings, input @ ..] = input else { return };
    let dialect = dialect(*settings);
    let is_receiver = role % 6 < 3;
    // A sender's file is the first piece.
    let file = pieces(input).next().map_or(&[][..], |piece| piece.bytes);
    let session: Box<dyn Session> = match (protocol(*role), is_receiver) {
        (Protocol::Hl7, true) => Box::new(hl7::Receiver::new(dialect, 1)),
        (Protocol::Hl7, false) => Box::new(hl7::Sender::from_file(file, &dialect, PATIENCE)),
        (Protocol::Astm, true) => Box::new(astm::Station::host(dialect)),
        (Protocol::Astm, false) => Box::new(astm::Station::instrument(file, dialect, PATIENCE)),
        (Protocol::Raw, _) => Box::new(raw::Receiver::new(dialect)),
    };
    let now = Now { elapsed: Duration::ZERO, wall: Timestamp::UNIX_EPOCH };
    let mut end = End { session, outbox: Outbox::default(), now, has_failed: false };
    end.drain(Outcome::Stored);
    for piece in pieces(input).skip(usize::from(!is_receiver)) {
        end.wait(piece.pause);
        if end.session.is_finished() {
            break;
        }
        end.session.handle_input(piece.bytes, end.now);
        end.drain(if piece.flags & 7 == 7 { Outcome::Failed } else { Outcome::Stored });
        assert!(!is_receiver || end.session.buffered() <= MAX_BUFFERED + piece.bytes.len());
    }
    end.session.handle_close();
    end.drain(Outcome::Stored);
    if is_receiver && !end.has_failed {
        assert!(end.outbox.held.is_empty(), "acknowledged text never became an event");
        assert_eq!(end.session.buffered(), 0);
    }
});

struct End {
    session: Box<dyn Session>,
    outbox: Outbox,
    now: Now,
    has_failed: bool,
}

impl End {
    fn wait(&mut self, pause: Duration) {
        let end = self.now.elapsed + pause;
        while let Some(deadline) = self.session.poll_timeout().filter(|deadline| *deadline <= end)
            && !self.session.is_finished()
        {
            self.now.elapsed = self.now.elapsed.max(deadline);
            self.session.handle_timeout(self.now);
            self.drain(Outcome::Stored);
            let next = self.session.poll_timeout().filter(|_| !self.session.is_finished());
            assert!(next.is_none_or(|next| next > deadline), "a deadline that never passes");
        }
        self.now.elapsed = end;
    }

    fn drain(&mut self, outcome: Outcome) {
        while let Some(output) = self.session.poll_output(self.now) {
            if let Output::Commit(entries) = output {
                match outcome {
                    Outcome::Stored => self.outbox.store(entries),
                    Outcome::Failed => self.has_failed = true,
                }
                self.session.handle_commit(outcome, self.now);
            }
        }
    }
}
