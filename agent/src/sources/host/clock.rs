//! Detects steps in the time of day, by comparing it with the monotonic clock.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use labtap_protocols::audit::{Change, Draft, EventCode, format_time};

use crate::outbox::FoldRule;
use crate::sources::SourceContext;
use crate::system::task::{Task, until_stopped};

const PERIOD: Duration = Duration::from_secs(2);

/// Smaller steps are normal corrections by a time service.
const MIN_STEP_SECONDS: u64 = 5;

pub(super) fn watch(context: SourceContext) -> Task {
    let scope = crate::system::identity::scope("host", "clock").into();
    let outbox = context.outbox;
    let watch = async move {
        let mut before = (Instant::now(), Timestamp::now());
        loop {
            tokio::time::sleep(PERIOD).await;
            let now = (Instant::now(), Timestamp::now());
            let expected = before.1.checked_add(now.0 - before.0).unwrap_or(now.1);
            before = now;
            if let Some(step) = step(expected, now.1) {
                outbox.submitter.submit_folded(FoldRule::Routine, &scope, step);
            }
        }
    };
    until_stopped(context.stop, watch)
}

pub(crate) fn step(expected: Timestamp, found: Timestamp) -> Option<Draft> {
    let seconds = found.duration_since(expected).as_secs_f64().round() as i64;
    let reason = match seconds {
        _ if seconds.unsigned_abs() < MIN_STEP_SECONDS => return None,
        ..0 => "the clock was set back",
        _ => "the clock was set forward, or the machine was asleep",
    };
    let previous = format_time(expected).into();
    let new = format_time(found).into();
    let draft = Draft::new(EventCode::HOST_CLOCK_STEPPED).with("seconds", seconds).because(reason);
    Some(Draft { change: Some(Change { field: "time".into(), previous, new }), ..draft })
}
