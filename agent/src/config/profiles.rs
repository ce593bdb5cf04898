//! Finds a profile. It looks first in `profiles/` beside the configuration, then among the built-in
//! ones.

use std::collections::BTreeMap;
use std::path::Path;

use labtap_common::settings::{ConfigError, SettingsFile};
use labtap_protocols::instrument::message::Protocol;

use super::instrument::Profile;

macro_rules! built_in {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("../../../config/profiles/", $name, ".toml")))),+] };
}

const BUILT_IN: &[(&str, &str)] = built_in![
    "abbott-alinity-m",
    "abbott-architect",
    "biorad-ih",
    "cepheid-genexpert",
    "erba",
    "euroimmun-analyzer",
    "horiba-yumizen",
    "mindray-bc",
    "mindray-bs",
    "roche-citm",
    "roche-cobas-6800",
    "roche-cobas-e411",
    "roche-cobas-pro",
    "siemens-rapidlab-348",
    "stago-sta",
    "sysmex-xn",
    "vitros",
];

/// The profiles that one configuration can name.
pub struct Profiles(BTreeMap<String, SettingsFile>);

#[derive(Debug)]
#[non_exhaustive]
pub struct ProfileSummary {
    pub name: String,
    pub protocol: Option<Protocol>,
    pub description: String,
    pub evidence: String,
}

impl Profiles {
    /// The profiles for the configuration file at `config`. That file need not exist.
    pub fn beside(config: &Path) -> Result<Self, ConfigError> {
        let built_in = BUILT_IN
            .iter()
            .map(|(name, text)| ((*name).into(), SettingsFile::built_in(name, text)));
        let mut sources: BTreeMap<String, SettingsFile> = built_in.collect();
        let own = config
            .with_file_name("profiles")
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        for path in own.filter(|path| path.extension().is_some_and(|extension| extension == "toml"))
        {
            sources.insert(
                path.file_stem().unwrap_or_default().to_string_lossy().into(),
                SettingsFile::read(&path)?,
            );
        }
        Ok(Self(sources))
    }

    pub fn list(&self) -> Result<Vec<ProfileSummary>, ConfigError> {
        let summary = |(name, source): (&String, &SettingsFile)| {
            let Profile { protocol, description, evidence, .. } = source.parse()?;
            Ok(ProfileSummary { name: name.clone(), protocol, description, evidence })
        };
        self.0.iter().map(summary).collect()
    }

    /// The name of the first profile that recognises this start of a message.
    pub(crate) fn recognise(
        &self,
        protocol: Protocol,
        start: &str,
    ) -> Result<Option<String>, ConfigError> {
        for (name, source) in &self.0 {
            let profile: Profile = source.parse()?;
            if profile.protocol == Some(protocol)
                && profile.recognise.is_some_and(|pattern| pattern.0.0.is_match(start))
            {
                return Ok(Some(name.clone()));
            }
        }
        Ok(None)
    }

    pub(super) fn source(&self, name: &str) -> Option<&SettingsFile> {
        self.0.get(name)
    }

    pub(super) fn names(&self) -> Vec<&str> {
        self.0.keys().map(String::as_str).collect()
    }
}
