//! What must hold at the end of every schedule.

use labtap_protocols::instrument::session::CommitOutcome;

use super::world::{Action, Network, World};
use crate::config::PayloadPolicy;
use crate::outbox::Custody;

/// Rows fill whole pages, and the agent's own events are never refused.
const QUOTA_SLACK: u64 = 16 << 10;

macro_rules! ensure {
    ($holds:expr, $($fault:tt)+) => {
        if !$holds {
            return Err(format!($($fault)+));
        }
    };
}

/// Lets the faults end and the backlog drain, and then checks the rules.
pub(super) fn judge(world: &mut World) -> Result<(), String> {
    let used = world.writer().db().reader.used_bytes().unwrap();
    ensure!(used <= world.settings.quota + QUOTA_SLACK, "the outbox uses {used} bytes");
    // Only a new event makes a store show what it has lost. If this one is refused, its gap does.
    world.act(Action::Capture(1, 0));
    world.writer().flush_counts();
    let mut turn = || world.deliver(0, Network::Works) | world.deliver(1, Network::Works);
    ensure!((0..300).any(|_| !turn()), "the backlog never drains");
    world.writer().db().reader.verify(|_, _| {}).map_err(|error| error.to_string())?;
    check_only_copies(world)?;
    (0..2).try_for_each(|to| {
        check_store(world, to).map_err(|fault| format!("in store {to}, {fault}"))
    })
}

fn check_only_copies(world: &mut World) -> Result<(), String> {
    if world.settings.payloads != PayloadPolicy::Local || world.history.has_expired {
        return Ok(());
    }
    for number in 0..world.messages.len() {
        let message = &world.messages[number];
        if message.custody == Custody::OnlyCopy
            && message.outcome == CommitOutcome::Stored
            && !message.is_rolled_back
        {
            let sha256 = message.sha256;
            ensure!(
                world.writer().db().reader.payload(sha256).is_ok(),
                "the only copy of {number} is gone"
            );
        }
    }
    Ok(())
}

fn check_store(world: &mut World, to: usize) -> Result<(), String> {
    world.stores[to].verify();
    let (contents, history) = (&world.stores[to].contents, &world.history);
    let numbered = contents
        .lines
        .iter()
        .filter_map(|line| Some((&line[11..47], number_after(line, "\"n\":")?)));
    let numbered: Vec<_> = numbered.collect();
    // A destination that was ahead of another's fork gets the moved events again, in the new stream.
    let may_repeat = history.has_undone_fork || history.forks[1 - to] > 0;
    let is_in_order = numbered.is_sorted_by(|a, b| a.1 < b.1 || may_repeat && a.0 != b.0);
    ensure!(is_in_order, "messages are repeated or out of order: {numbered:?}");

    let says = |text: &str| contents.lines.iter().any(|line| line.contains(text));
    let has_pruned = history.has_expired || says("AUDIT_OUTBOX_PRUNED");
    let may_lack = history.has_store_lost[to] && has_pruned;
    for (number, message) in world.messages.iter().enumerate() {
        let is_there = numbered.iter().any(|(_, stored)| *stored == number);
        if message.outcome == CommitOutcome::Failed {
            ensure!(!is_there, "{number} was refused, and is stored");
        } else if !is_there {
            let is_reported = may_lack && says("\"cause\":\"gap\"");
            ensure!(message.is_rolled_back || is_reported, "{number} is lost without a word");
        } else if world.settings.payloads == PayloadPolicy::Forward {
            ensure!(
                may_lack || contents.payloads.contains(&message.sha256),
                "{number} has no payload"
            );
        }
    }

    let gaps = contents.lines.iter().filter(|line| line.contains("AUDIT_WRITE_FAILED"));
    let counted: usize = gaps.filter_map(|line| number_after(line, "\"events\":")).sum();
    let refused =
        world.messages.iter().filter(|message| message.outcome == CommitOutcome::Failed).count();
    // The gap files, which outlast a crash, are no part of the model.
    let is_exact = !(history.has_crashed || may_lack || may_repeat);
    ensure!(
        counted == refused || !is_exact,
        "{refused} messages were refused, and {counted} counted"
    );
    Ok(())
}

/// Parsing each line whole would take much of the test's time.
fn number_after(line: &str, key: &str) -> Option<usize> {
    line.split_once(key)?.1.split([',', '}']).next()?.parse().ok()
}
