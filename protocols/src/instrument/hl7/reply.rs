//! Acknowledgements, and "no orders" answers to queries.

use jiff::Timestamp;

use super::message::Message;
use crate::instrument::message::AckStyle;
use crate::instrument::session::{CommitOutcome, Verdict};

/// A reply to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReplyKind {
    /// With its MSA-1 code.
    Ack(AckCode),
    NoOrders,
}

/// The values of MSA-1 that we send, from HL7 table 0008.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AckCode {
    ApplicationAccept,
    ApplicationReject,
    CommitAccept,
    CommitError,
}

impl AckCode {
    fn as_str(self) -> &'static str {
        match self {
            Self::ApplicationAccept => "AA",
            Self::ApplicationReject => "AR",
            Self::CommitAccept => "CA",
            Self::CommitError => "CE",
        }
    }
}

/// The replies that a message must get, in order.
pub(super) fn required_replies(
    message: &Message<'_>,
    outcome: CommitOutcome,
    style: AckStyle,
) -> Vec<ReplyKind> {
    let header = message.header();
    let (code, _) = message.kind();
    let condition = |field| {
        Some(header.raw(field).trim()).filter(|code| ["AL", "NE", "ER", "SU"].contains(code))
    };
    let applies = |condition| {
        matches!(
            (condition, outcome),
            ("AL", _) | ("SU", CommitOutcome::Stored) | ("ER", CommitOutcome::Failed)
        )
    };
    let (accept, application) = match (condition(15), condition(16)) {
        _ if style == AckStyle::SingleAa => (false, true),
        // MSH-16 is empty, and MSH-15 asks for no accept acknowledgement. The sender may still wait
        // for an application acknowledgement.
        (None | Some("NE"), None) => (false, true),
        (accept, application) => (accept.is_some_and(applies), application.is_some_and(applies)),
    };
    let application = application && code != "ACK";
    let is_query = matches!(&*code, "QBP" | "QRY");
    let replies = match outcome {
        CommitOutcome::Failed if accept => [Some(ReplyKind::Ack(AckCode::CommitError)), None],
        CommitOutcome::Failed => {
            [(application || is_query).then_some(ReplyKind::Ack(AckCode::ApplicationReject)), None]
        }
        CommitOutcome::Stored => {
            let answer = if is_query {
                Some(ReplyKind::NoOrders)
            } else {
                application.then_some(ReplyKind::Ack(AckCode::ApplicationAccept))
            };
            [accept.then_some(ReplyKind::Ack(AckCode::CommitAccept)), answer]
        }
    };
    replies.into_iter().flatten().collect()
}

/// Writes replies in each sender's own delimiters, version and character set.
pub(super) struct ReplyEncoder {
    next_id: u64,
}

impl ReplyEncoder {
    /// The control ids count up from `seed`, so that two connections use different ones.
    pub(super) fn new(seed: u64) -> Self {
        Self { next_id: seed }
    }

    pub(super) fn encode(
        &mut self,
        message: &Message<'_>,
        reply: ReplyKind,
        now: Timestamp,
    ) -> Vec<u8> {
        let header = message.header();
        let (code, trigger) = message.kind();
        let version = header.component(12, 1).unwrap_or_default();
        let id = header.raw(10);
        let field =
            |segment: &str, number| message.find(segment).map_or("", |segment| segment.raw(number));
        let echo = |name| message.find(name).map(|segment| vec![segment.text]);
        let accepted = vec!["MSA", "AA", id];
        let (kind, body) = match reply {
            ReplyKind::Ack(code @ (AckCode::ApplicationReject | AckCode::CommitError)) => (
                ["ACK", &*trigger, "ACK"],
                vec![vec!["MSA", code.as_str(), id, "Message not stored"]],
            ),
            ReplyKind::Ack(code) => {
                (["ACK", &*trigger, "ACK"], vec![vec!["MSA", code.as_str(), id]])
            }
            ReplyKind::NoOrders if code == "QBP" => {
                let status = vec!["QAK", field("QPD", 2), "NF", field("QPD", 1)];
                (
                    ["RSP", "K11", "RSP_K11"],
                    [accepted, status].into_iter().chain(echo("QPD")).collect(),
                )
            }
            ReplyKind::NoOrders if trigger == "Q02" => {
                // The form in which Mindray's chemistry analyzers expect it.
                let accepted = vec!["MSA", "AA", id, "Message accepted", "", "", "0"];
                (
                    ["QCK", "Q02", "QCK_Q02"],
                    vec![accepted, vec!["ERR", "0"], vec!["QAK", "SR", "NF"]],
                )
            }
            ReplyKind::NoOrders => {
                let kind = if trigger == "R02" {
                    ["ORF", "R04", "ORF_R04"]
                } else {
                    ["DSR", "Q01", "DSR_Q01"]
                };
                let status = vec!["QAK", field("QRD", 4), "NF"];
                (kind, [accepted, status].into_iter().chain(echo("QRD")).collect())
            }
        };
        let has_structure = !["2.1", "2.2", "2.3", "2.3.0", "2.3.1"].contains(&&*version);
        let parts = if kind[1].is_empty() { 1 } else { 2 + usize::from(has_structure) };
        let kind = kind[..parts].join(&message.delimiters.component.to_string());
        let time = hl7_time(now);
        let new_id = self.next_id();
        // Mindray marks the kind of result in MSH-16 and wants it back.
        let mark =
            Some(header.raw(16)).filter(|mark| mark.bytes().all(|byte| byte.is_ascii_digit()));
        let raw = |number| header.raw(number);
        #[rustfmt::skip]
        let msh = vec![
            "MSH", raw(2), raw(5), raw(6), raw(3), raw(4), &time, "", &kind, &new_id, raw(11), raw(12),
            "", "", "", mark.unwrap_or_default(), "", raw(18),
        ];
        encode_segments(message, [msh].into_iter().chain(body))
    }

    /// Wraps the replies to an HL7 batch in a BHS and BTS. `first` is the batch's first message.
    pub(super) fn envelope(first: &Message<'_>, replies: &[Vec<u8>], now: Timestamp) -> Vec<u8> {
        let raw = |number| first.header().raw(number);
        let time = hl7_time(now);
        let count = replies.len().to_string();
        let header =
            encode_segments(first, [vec!["BHS", raw(2), raw(5), raw(6), raw(3), raw(4), &time]]);
        [header, replies.concat(), encode_segments(first, [vec!["BTS", &count]])].concat()
    }

    fn next_id(&mut self) -> String {
        self.next_id = self.next_id.wrapping_add(1);
        format!("{:016X}", self.next_id)
    }
}

/// The verdict in a reply's MSA segment, if it has one.
pub(super) fn verdict(reply: &Message<'_>) -> Option<Verdict> {
    let code = reply
        .find("MSA")?
        .first(1)
        .filter(|code| code.len() == 2 && code.is_ascii())
        .unwrap_or("??".into());
    Some(match &*code {
        "AA" | "CA" => Verdict::Accepted(code.into()),
        _ => Verdict::Rejected(code.into()),
    })
}

fn hl7_time(now: Timestamp) -> String {
    now.strftime("%Y%m%d%H%M%S+0000").to_string()
}

fn encode_segments<'a>(
    original: &Message<'_>,
    segments: impl IntoIterator<Item = Vec<&'a str>>,
) -> Vec<u8> {
    let separator = original.delimiters.field;
    let mut text = String::with_capacity(160);
    for fields in segments {
        let filled = fields.iter().rposition(|field| !field.is_empty()).unwrap_or(0);
        // An MSA keeps its second field even where the message had no control id.
        let last = if fields[0] == "MSA" { filled.max(2) } else { filled };
        for (index, field) in fields[..=last].iter().enumerate() {
            text.push_str(field);
            text.push(if index == last { '\r' } else { separator });
        }
    }
    original.charset.encode(&text).into_owned()
}
