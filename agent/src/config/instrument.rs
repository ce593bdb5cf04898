//! `[[instrument]]`.

use labtap_protocols::audit::PseudonymKey;
use labtap_protocols::charset::Charset;
use labtap_protocols::hl7::{AckStyle, MllpRelease};
use labtap_protocols::message::{Dialect, Protocol};
use labtap_protocols::record::FieldPath;
use serde::Deserialize;

use super::Endpoint;
use super::diagnose::Fault;
use super::values::{Name, OneOrMore, Parsed, Period};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Instrument {
    pub(crate) id: Name<64>,
    pub(crate) protocol: Protocol,
    pub(crate) mode: Mode,
    pub(crate) link: Endpoint,
    pub(crate) serial_number: Option<Name<128>>,
    serial_number_field: Option<Parsed<FieldPath>>,
    sample_id: Option<OneOrMore<FieldPath>>,
    mask_sample_ids: Option<bool>,
    charset: Option<Parsed<Charset>>,
    ack: Option<AckStyle>,
    mllp_release: Option<MllpRelease>,
    receive_timeout: Option<Period>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    Answer,
}

impl Mode {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Answer => "answer",
        }
    }
}

impl Instrument {
    pub(crate) fn dialect(&self, key: PseudonymKey) -> Dialect {
        let usual = Dialect::new(key);
        Dialect {
            charset: self.charset.as_ref().map(|charset| charset.0),
            sample_id: self.sample_id.clone().map_or_else(Vec::new, |paths| paths.0),
            mask_sample_ids: self.mask_sample_ids.unwrap_or(usual.mask_sample_ids),
            serial_number: self.serial_number_field.clone().map(|path| path.0),
            ack: self.ack.unwrap_or(usual.ack),
            mllp_release: self.mllp_release.unwrap_or(usual.mllp_release),
            receive_timeout: self.receive_timeout.map_or(usual.receive_timeout, |period| period.0),
            ..usual
        }
    }

    pub(super) fn validate(&self) -> Result<(), Fault> {
        let is_hl7 = self.protocol == Protocol::Hl7;
        let sample_ids =
            self.sample_id.iter().flat_map(|paths| &paths.0).map(|path| ("sample_id", path));
        let serial = self.serial_number_field.iter().map(|path| ("serial_number_field", &path.0));
        if let Some((key, path)) =
            sample_ids.chain(serial).find(|(_, path)| path.is_hl7() != is_hl7)
        {
            return Err(Fault::new(
                key,
                format!("\"{path}\" is not a field of {}", self.protocol.as_str()),
            ));
        }
        for (key, is_set) in
            [("ack", self.ack.is_some()), ("mllp_release", self.mllp_release.is_some())]
        {
            if is_set && !is_hl7 {
                return Err(Fault::new(key, "it applies only to HL7").help("remove this line"));
            }
        }
        Ok(())
    }
}
