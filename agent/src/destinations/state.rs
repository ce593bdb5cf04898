//! The agent's half of the delivery protocol: what each reply means for the cursor. It has no
//! network or clock.

use labtap_common::delivery::{BatchSizer, DeliveryFailure};
use labtap_protocols::audit::{Head, Seq, StreamId};
use labtap_protocols::delivery::receipt::{Conflict, ConflictKind, Receipt};

use crate::Error;
use crate::outbox::{Batch, Fork, ForkCause, HeadMatch, Reader};

const MAX_EVENTS: usize = 2000;
const MAX_BYTES: usize = 1 << 20;

pub(crate) enum StoreReply {
    Receipt(Receipt),
    Conflict(Conflict),
    TooLarge,
    /// No reply came in time. On a slow line, a smaller batch may succeed.
    TimedOut(DeliveryFailure),
    Failed(DeliveryFailure),
}

#[derive(Debug)]
pub(crate) enum NextStep {
    Delivered,
    /// Send a different batch.
    Again,
    Fork(Fork),
}

pub(crate) struct DeliveryState {
    destination: String,
    cursor: Option<Head>,
    sizer: BatchSizer,
    /// A stream that this destination's fork has just opened, and that has no receipt yet.
    new_stream: Option<StreamId>,
    /// Whether the store answered the last request, and delivery has not been idle since. If so, we
    /// assume that the store has not been restored from a backup in between.
    was_answered: bool,
}

impl DeliveryState {
    pub(crate) fn new(destination: &str, cursor: Option<Head>) -> Self {
        Self {
            destination: destination.into(),
            cursor,
            sizer: BatchSizer::up_to(MAX_EVENTS),
            new_stream: None,
            was_answered: false,
        }
    }

    pub(crate) fn cursor(&self) -> Option<Head> {
        self.cursor
    }

    pub(crate) fn batch(&mut self, reader: &Reader) -> Result<Option<Batch>, Error> {
        // A store accepts a new stream even if it lost the end of the previous one, so resend that
        // end first.
        if !self.was_answered {
            self.cursor = reader.before_stream_end(self.cursor)?.or(self.cursor);
        }
        let batch = reader.batch(self.cursor, self.sizer.events(), MAX_BYTES)?;
        self.was_answered &= batch.is_some();
        Ok(batch)
    }

    /// The batch to send next, if `batch` is delivered.
    pub(crate) fn batch_after(
        &self,
        batch: &Batch,
        reader: &Reader,
    ) -> Result<Option<Batch>, Error> {
        reader.batch(Some(batch.last), self.sizer.events(), MAX_BYTES)
    }

    /// Moves past a batch whose reply will come later, in a receipt file.
    pub(crate) fn advance_past(&mut self, batch: &Batch) {
        self.cursor = Some(batch.last);
        self.was_answered = true;
    }

    /// Moves the cursor past the events that the reply proves delivered. Returns what to do next.
    pub(crate) fn read_reply(
        &mut self,
        reply: StoreReply,
        batch: &Batch,
        reader: &Reader,
    ) -> Result<NextStep, DeliveryFailure> {
        self.was_answered = matches!(reply, StoreReply::Receipt(_) | StoreReply::Conflict(_));
        match reply {
            StoreReply::Receipt(store) | StoreReply::Conflict(Conflict { store, .. })
                if store.head.stream != batch.last.stream =>
            {
                Err(DeliveryFailure::new(
                    "the reply is about another stream, so it is no receipt for this batch",
                ))
            }
            StoreReply::Receipt(receipt) => self.read_receipt(receipt, batch, reader),
            StoreReply::Conflict(Conflict { error: ConflictKind::Gap, store }) => {
                self.read_gap(store.head, batch, reader)
            }
            StoreReply::Conflict(Conflict { error: ConflictKind::Fork, store }) => {
                self.accept_common(store, reader)?;
                self.fork(ForkCause::Disagreement, store.head, batch)
            }
            StoreReply::TooLarge if batch.events == 1 => Err(DeliveryFailure::new(
                "413: even a single event is too large for the store or a proxy",
            )),
            StoreReply::TooLarge => {
                self.sizer.halve(batch.events);
                Ok(NextStep::Again)
            }
            StoreReply::TimedOut(failure) => {
                self.sizer.halve(batch.events);
                Err(failure)
            }
            StoreReply::Failed(failure) => Err(failure),
        }
    }

    /// Takes the store's head from a heartbeat's reply. If it shows that the store has lost events,
    /// the cursor moves back. The next batch is then handled as usual.
    pub(crate) fn rewind_if_behind(&mut self, head: Head, reader: &Reader) -> Result<(), Error> {
        let is_behind = |cursor: Head| cursor.stream == head.stream && head.seq < cursor.seq;
        if self.cursor.is_some_and(is_behind) {
            self.cursor = Some(self.resume_after(head, reader)?);
        }
        Ok(())
    }

    /// Loads the cursor that the outbox set when it forked.
    pub(crate) fn forked(&mut self, reader: &Reader) -> Result<(), Error> {
        self.cursor = reader.cursors()?.remove(&self.destination).or(self.cursor);
        self.new_stream =
            self.cursor.filter(|cursor| cursor.seq == Seq(0)).map(|cursor| cursor.stream);
        Ok(())
    }

    fn read_receipt(
        &mut self,
        receipt: Receipt,
        batch: &Batch,
        reader: &Reader,
    ) -> Result<NextStep, DeliveryFailure> {
        let head = receipt.head;
        // Compare with the batch first. Another destination's fork may have moved its events in the
        // outbox.
        let head_match =
            if head == batch.last { HeadMatch::Same } else { reader.compare_head(head)? };
        match head_match {
            HeadMatch::Same if head.seq.0 + batch.events as u64 > batch.last.seq.0 => {
                self.cursor = Some(head)
            }
            HeadMatch::Same | HeadMatch::Pruned => {
                return Err(DeliveryFailure::new("the store's receipt covers none of the batch"));
            }
            // The store has later events from a clone of this PC. But it has this whole batch, and
            // perhaps the next, so do not fork until it refuses a batch.
            HeadMatch::Different if self.accept_common(receipt, reader)? == Some(batch.last) => {}
            HeadMatch::Different => return self.fork(ForkCause::Disagreement, head, batch),
        }
        self.new_stream = None;
        self.sizer.record_success();
        Ok(NextStep::Delivered)
    }

    fn read_gap(
        &mut self,
        head: Head,
        batch: &Batch,
        reader: &Reader,
    ) -> Result<NextStep, DeliveryFailure> {
        if head.seq.0.saturating_add(batch.events as u64) >= batch.last.seq.0 {
            return Err(DeliveryFailure::new(
                "the store reports a gap, but no event is missing before this batch",
            ));
        } else if batch.is_oldest {
            return self.fork(ForkCause::Loss, head, batch);
        }
        self.cursor = Some(self.resume_after(head, reader)?);
        Ok(NextStep::Again)
    }

    /// Where to resend from. A store that does not know this stream may have lost earlier streams
    /// too, so it gets everything again. So does a store whose head we cannot confirm.
    fn resume_after(&self, head: Head, reader: &Reader) -> Result<Head, Error> {
        let is_ours = head.seq > Seq(0) && reader.compare_head(head)? == HeadMatch::Same;
        Ok(if is_ours { head } else { Head::empty(reader.oldest_stream()?) })
    }

    /// Moves the cursor to the last event that both sides are proved to have.
    fn accept_common(&mut self, store: Receipt, reader: &Reader) -> Result<Option<Head>, Error> {
        let Some(common) = store.common else { return Ok(None) };
        let common = Head { seq: common.seq, hash: common.hash, ..store.head };
        let common = (reader.compare_head(common)? == HeadMatch::Same).then_some(common);
        self.cursor = common.or(self.cursor);
        Ok(common)
    }

    fn fork(
        &self,
        cause: ForkCause,
        theirs: Head,
        batch: &Batch,
    ) -> Result<NextStep, DeliveryFailure> {
        // No one else can have written to a stream that we just opened. Forking again would loop
        // for ever.
        if self.new_stream == Some(theirs.stream) {
            return Err(DeliveryFailure::new(
                "the store reports a conflict even in a stream that was just created, so its replies cannot be trusted",
            ));
        }
        Ok(NextStep::Fork(Fork {
            destination: self.destination.clone(),
            cause,
            theirs,
            current: batch.current,
        }))
    }
}
