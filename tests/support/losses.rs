//! Decides which lost messages the agent has accounted for with `AUDIT_WRITE_FAILED` events.

use std::fmt;

use jiff::Timestamp;
use serde_json::Value;

/// A message that was acknowledged and is not in the store.
pub(super) struct Loss {
    pub(super) sample: String,
    pub(super) link: &'static str,
    pub(super) sent_at: Timestamp,
    pub(super) acknowledged_at: Timestamp,
    /// The index, among the store's events, of the same analyzer's next stored message.
    pub(super) next_stored: Option<usize>,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { sample, link, sent_at, acknowledged_at, .. } = self;
        write!(f, "{sample} (on {link}, from {sent_at:.3} to {acknowledged_at:.3})")
    }
}

struct Gap<'a> {
    event: &'a Value,
    /// Its index among the store's events.
    place: usize,
    /// How many more messages its count can excuse.
    remaining: u64,
}

impl Gap<'_> {
    fn is_damage(&self) -> bool {
        self.event["context"]["cause"] == "damage"
    }

    /// Whether the message can be one of those that this gap is about.
    fn covers(&self, loss: &Loss) -> bool {
        // Events give their times in whole milliseconds.
        let time = |pointer| {
            let text = self.event.pointer(pointer).and_then(Value::as_str);
            let text = text.unwrap_or_else(|| panic!("no {pointer} in {}", self.event));
            text.parse::<Timestamp>().unwrap().as_millisecond()
        };
        if self.is_damage() {
            return loss.sent_at.as_millisecond() <= time("/time");
        }
        self.event["entity_id"] == loss.link
            && loss.sent_at.as_millisecond() <= time("/context/last_time")
            && time("/context/first_time") <= loss.acknowledged_at.as_millisecond()
    }

    fn excuses_without_counting(&self, loss: &Loss) -> bool {
        // A salvage puts all that it saved before its report, and can count what is missing
        // between saved events. Only the tail is unknown to it.
        let is_in_tail = loss.next_stored.is_none_or(|next| next > self.place);
        self.event["context"]["end_unknown"] == true
            && self.covers(loss)
            && (is_in_tail || !self.is_damage())
    }
}

/// The losses that no gap among the store's `events` accounts for.
pub(super) fn unexcused<'a>(lost: &'a [Loss], events: &[Value]) -> Vec<&'a Loss> {
    let mut gaps: Vec<_> = events
        .iter()
        .enumerate()
        .filter(|(_, event)| event["event"] == "AUDIT_WRITE_FAILED")
        .map(|(place, event)| Gap {
            event,
            place,
            remaining: event["context"]["events"].as_u64().unwrap_or(0),
        })
        .collect();
    // Each message takes the earliest gap of its link, and the count of a damage last. Any other
    // order could use up the only count that fits a later message.
    gaps.sort_by_key(Gap::is_damage);
    let mut lost: Vec<_> = lost.iter().collect();
    lost.sort_by_key(|loss| loss.acknowledged_at);
    lost.retain(|loss| {
        if gaps.iter().any(|gap| gap.excuses_without_counting(loss)) {
            return false;
        }
        let Some(gap) = gaps.iter_mut().find(|gap| gap.remaining > 0 && gap.covers(loss)) else {
            return true;
        };
        gap.remaining -= 1;
        false
    });
    lost
}

mod tests {
    use serde_json::json;

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    /// A message on `hl7` that is acknowledged one second after it is sent.
    fn loss(second: i64, next_stored: Option<usize>) -> Loss {
        let (sent_at, acknowledged_at) = (at(second), at(second + 1));
        Loss { sample: "S-1".into(), link: "hl7", sent_at, acknowledged_at, next_stored }
    }

    fn gap(link: &str, first: i64, last: i64, events: u64, end_unknown: bool) -> Value {
        let context = json!({
            "first_time": at(first), "last_time": at(last),
            "events": events, "end_unknown": end_unknown,
        });
        json!({ "event": "AUDIT_WRITE_FAILED", "entity_id": link, "context": context })
    }

    fn damage(second: i64, events: u64, end_unknown: bool) -> Value {
        let context = json!({ "cause": "damage", "events": events, "end_unknown": end_unknown });
        json!({ "event": "AUDIT_WRITE_FAILED", "time": at(second), "context": context })
    }

    #[test]
    fn unknown_end_excuses_only_losses_on_its_own_link_and_in_its_own_time() {
        let lost = [loss(10, None), loss(12, None)];
        assert_eq!(unexcused(&lost, &[gap("hl7", 11, 12, 0, true)]).len(), 0);
        for unrelated in
            [gap("astm", 11, 12, 0, true), gap("hl7", 1, 9, 0, true), gap("hl7", 14, 20, 0, true)]
        {
            assert_eq!(unexcused(&lost, &[unrelated]).len(), 2);
        }
    }

    #[test]
    fn count_excuses_at_most_that_many_losses_on_its_own_link_and_in_its_own_time() {
        let lost = [loss(10, None), loss(12, None), loss(14, None)];
        assert_eq!(unexcused(&lost, &[gap("hl7", 10, 15, 2, false)]).len(), 1);
        assert_eq!(unexcused(&lost, &[gap("hl7", 10, 11, 9, false)]).len(), 2);
        assert_eq!(unexcused(&lost, &[gap("astm", 10, 15, 9, false)]).len(), 3);
        assert_eq!(unexcused(&lost, &[damage(20, 2, false), gap("hl7", 9, 10, 1, false)]).len(), 0);
    }

    #[test]
    fn damage_with_an_unknown_end_excuses_only_the_tail() {
        let events = [json!({ "event": "saved" }), damage(20, 0, true), json!({ "event": "new" })];
        assert_eq!(unexcused(&[loss(10, None), loss(10, Some(2))], &events).len(), 0);
        assert_eq!(unexcused(&[loss(10, Some(0))], &events).len(), 1);
        assert_eq!(unexcused(&[loss(30, None)], &events).len(), 1);
    }
}
