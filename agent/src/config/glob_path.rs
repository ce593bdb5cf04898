use std::fmt;
use std::path::{Path, PathBuf};

use labtap_common::settings::{self, check_path};
use serde::Deserialize;

/// A path that may hold `*`, `?`, `[…]` and `**`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct GlobPath {
    pattern: glob::Pattern,
    /// Its folders up to the first wildcard.
    base: PathBuf,
}

impl TryFrom<String> for GlobPath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        check_path(&text)?;
        let folder = settings::folder();
        let plain = Path::new(&text)
            .parent()
            .into_iter()
            .flatten()
            .take_while(|part| !part.to_string_lossy().contains(['*', '?', '[']));
        let pattern = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(&text);
        let pattern =
            pattern.to_string_lossy().parse().map_err(|error: glob::PatternError| error.msg)?;
        Ok(Self { pattern, base: folder.join(plain.collect::<PathBuf>()) })
    }
}

impl GlobPath {
    pub(crate) fn literal(path: &str) -> Self {
        let pattern = glob::Pattern::escape(path).parse().unwrap_or_default();
        Self { pattern, base: Path::new(path).parent().map(Into::into).unwrap_or_default() }
    }

    pub(crate) fn glob(&self) -> &str {
        self.pattern.as_str()
    }

    pub(crate) fn base(&self) -> PathBuf {
        self.base.clone()
    }

    pub(crate) fn matches(&self, path: &Path, options: glob::MatchOptions) -> bool {
        self.pattern.matches_path_with(path, options)
    }
}

impl fmt::Display for GlobPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pattern.fmt(f)
    }
}
