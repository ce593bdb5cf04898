//! Why a batch was not delivered.

use std::time::Duration;

use labtap_protocols::audit::Head;

use crate::net::http::UnusableSetting;

/// One failed attempt to deliver a batch.
#[derive(Clone, Debug, PartialEq)]
pub struct DeliveryFailure {
    pub cause: String,
    pub kind: FailureKind,
    pub retry_after: Option<Duration>,
}

impl DeliveryFailure {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), kind: FailureKind::Other, retry_after: None }
    }

    pub fn with_kind(self, kind: FailureKind) -> Self {
        Self { kind, ..self }
    }

    pub fn held_event(&self) -> Option<Head> {
        if let FailureKind::Held(head) = self.kind { Some(head) } else { None }
    }
}

impl From<UnusableSetting> for DeliveryFailure {
    fn from((key, problem): UnusableSetting) -> Self {
        Self::new(format!("{key}: {problem}"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// The server answered, and would have refused any batch. For example, the token or address is
    /// wrong.
    Refused,
    /// The server answered that the batch is too large.
    TooLarge,
    /// The server refused something in the batch, and did not say which event.
    Content,
    /// The server refused this event. It is held until the server takes it or an operator skips it.
    Held(Head),
    /// No usable answer came, or the batch could not be read or sent.
    Other,
}
