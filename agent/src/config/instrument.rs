//! `[[instrument]]`, and the profiles that supply its defaults.

use std::num::NonZeroU32;
use std::time::Duration;

use labtap_common::settings::{Name, OneOrMore, Parsed, Period, SettingError};
use labtap_protocols::audit::PseudonymKey;
use labtap_protocols::instrument::message::record::FieldPath;
use labtap_protocols::instrument::message::{
    AckStyle, Dialect, MllpRelease, Protocol, RawSettings,
};
use labtap_protocols::text::charset::Charset;
use labtap_protocols::text::pattern::Pattern;
use serde::Deserialize;
use tokio_serial::FlowControl;

use super::Endpoint;
use super::raw::{ByteString, FramingSetting, PatternSettings};

/// Declares the keys that an instrument and a profile both have. Serde cannot share a struct
/// between them and still refuse unknown keys.
macro_rules! instrument_and_profile {
    ($($key:ident: $kind:ty,)+) => {
        #[derive(Clone, Debug, PartialEq, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct Instrument {
            pub(crate) id: Name<64>,
            pub(crate) mode: Mode,
            pub(crate) link: Endpoint,
            pub(crate) lis: Option<Endpoint>,
            pub(super) profile: Option<Name<64>>,
            pub(crate) serial_number: Option<Name<128>>,
            on_outbox_failure: Option<OnOutboxFailure>,
            $($key: Option<$kind>,)+
        }

        /// What is known of one family of analyzers.
        #[derive(Clone, Debug, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct Profile {
            pub(crate) description: String,
            /// The documents or captures that its settings come from.
            pub(crate) evidence: String,
            /// Matches the start of this family's messages, for `labtap probe`.
            pub(crate) recognise: Option<Parsed<Pattern>>,
            $(pub(crate) $key: Option<$kind>,)+
        }

        impl Instrument {
            /// Takes from a profile each setting that the instrument does not set itself.
            pub(super) fn apply_profile(&mut self, profile: Profile) {
                $(self.$key = self.$key.take().or(profile.$key);)+
            }
        }
    };
}

instrument_and_profile! {
    protocol: Protocol,
    sample_id: OneOrMore<FieldPath>,
    mask_sample_ids: bool,
    serial_number_field: Parsed<FieldPath>,
    software_field: Parsed<FieldPath>,
    modular: bool,
    charset: Parsed<Charset>,
    ack: AckStyle,
    mllp_release: MllpRelease,
    framing: FramingSetting,
    reply: ByteString,
    patterns: PatternSettings,
    receive_timeout: Period,
    reply_timeout: Period,
    max_silence: Period,
    max_rejections: NonZeroU32,
    max_clock_skew: Period,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    Answer,
    Relay,
    Tap,
}

impl Mode {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Answer => "answer",
            Self::Relay => "relay",
            Self::Tap => "tap",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OnOutboxFailure {
    /// Keep the traffic flowing, and record the gap.
    #[default]
    Continue,
    /// Close the link.
    Block,
}

/// The limits past which a link raises an alert.
#[derive(Clone, Copy)]
pub(crate) struct HealthLimits {
    pub(crate) max_silence: Option<Duration>,
    pub(crate) max_rejections: u32,
    pub(crate) max_clock_skew: Duration,
    /// Whether several modules, each with a serial number of its own, share the link.
    pub(crate) is_modular: bool,
}

impl Default for HealthLimits {
    fn default() -> Self {
        Self {
            max_silence: None,
            max_rejections: 5,
            max_clock_skew: Duration::from_mins(10),
            is_modular: false,
        }
    }
}

impl Instrument {
    pub(crate) fn protocol(&self) -> Protocol {
        self.protocol.expect("an instrument without a protocol does not pass validation")
    }

    pub(crate) fn on_outbox_failure(&self) -> OnOutboxFailure {
        self.on_outbox_failure.unwrap_or_default()
    }

    pub(crate) fn dialect(&self, key: PseudonymKey) -> Dialect {
        let usual = Dialect::new(key);
        Dialect {
            charset: self.charset.as_ref().map(|charset| charset.0),
            sample_id: self.sample_id.clone().map_or_else(Vec::new, |paths| paths.0),
            mask_sample_ids: self.mask_sample_ids.unwrap_or(usual.mask_sample_ids),
            serial_number: self.serial_number_field.clone().map(|path| path.0),
            software: self.software_field.clone().map(|path| path.0),
            raw: RawSettings {
                framing: self.framing.clone().map(|framing| framing.0).unwrap_or_default(),
                reply: self.reply.clone().map(|reply| reply.0),
                patterns: self.patterns.clone().map(Into::into).unwrap_or_default(),
            },
            ack: self.ack.unwrap_or(usual.ack),
            mllp_release: self.mllp_release.unwrap_or(usual.mllp_release),
            receive_timeout: self.receive_timeout.map_or(usual.receive_timeout, |period| period.0),
            reply_timeout: self.reply_timeout.map_or(usual.reply_timeout, |period| period.0),
            ..usual
        }
    }

    pub(crate) fn limits(&self) -> HealthLimits {
        let usual = HealthLimits::default();
        HealthLimits {
            max_silence: self.max_silence.map(|period| period.0),
            max_rejections: self.max_rejections.map_or(usual.max_rejections, NonZeroU32::get),
            max_clock_skew: self.max_clock_skew.map_or(usual.max_clock_skew, |period| period.0),
            is_modular: self.modular.unwrap_or(usual.is_modular),
        }
    }

    pub(super) fn validate(&self) -> Result<(), SettingError> {
        let protocol = self.protocol.ok_or_else(|| {
            SettingError::new("protocol", "this key is missing, and no profile sets it")
        })?;
        self.validate_mode()?;
        let sample_ids =
            self.sample_id.iter().flat_map(|paths| &paths.0).map(|path| ("sample_id", path));
        let others = [
            ("serial_number_field", &self.serial_number_field),
            ("software_field", &self.software_field),
        ];
        for (key, path) in sample_ids
            .chain(others.into_iter().filter_map(|(key, path)| Some((key, &path.as_ref()?.0))))
        {
            if protocol == Protocol::Raw {
                return Err(SettingError::new(key, "a raw message has no fields")
                    .help(r"pick text out with patterns = { sample_id = 'ID +(\S+)' }"));
            } else if path.is_hl7() != (protocol == Protocol::Hl7) {
                return Err(SettingError::new(
                    key,
                    format!("\"{path}\" is not a field of {}", protocol.as_str()),
                ));
            }
        }
        for (key, is_set, applies) in [
            ("ack", self.ack.is_some(), Protocol::Hl7),
            ("mllp_release", self.mllp_release.is_some(), Protocol::Hl7),
            ("framing", self.framing.is_some(), Protocol::Raw),
            ("reply", self.reply.is_some(), Protocol::Raw),
            ("patterns", self.patterns.is_some(), Protocol::Raw),
        ] {
            if is_set && protocol != applies {
                let problem = format!(
                    "it applies only to protocol = \"{}\"",
                    applies.as_str().to_lowercase()
                );
                return Err(
                    SettingError::new(key, problem).help("remove it, or the profile that sets it")
                );
            }
        }
        Ok(())
    }

    fn validate_mode(&self) -> Result<(), SettingError> {
        let would_write = |line: &Endpoint| matches!(line, Endpoint::Serial(_, settings) if settings.flow_control != FlowControl::None);
        let writing = [("link", Some(&self.link)), ("lis", self.lis.as_ref())]
            .into_iter()
            .find(|(_, line)| line.is_some_and(would_write));
        match (self.mode, &self.lis, writing) {
            (Mode::Relay, None, _) => Err(SettingError::new(
                "lis",
                "a relay needs the LIS's side, and this key is missing",
            )),
            (Mode::Answer, Some(_), _) => {
                Err(SettingError::new("lis", "in answer mode nothing reaches an LIS")
                    .help("set mode = \"relay\", or remove this line"))
            }
            (Mode::Answer | Mode::Tap, ..) if self.on_outbox_failure.is_some() => {
                Err(SettingError::new("on_outbox_failure", "it applies only to a relay")
                    .help("remove this line"))
            }
            (Mode::Tap, _, Some((key, _))) => Err(SettingError::new(
                key,
                "a tap must not send anything, and flow control sends signals on the line",
            )
            .help("remove flow_control")),
            _ => Ok(()),
        }
    }
}
