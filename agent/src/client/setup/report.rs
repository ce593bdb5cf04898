//! The files that `labtap doctor` writes. Neither contains traffic, events or a secret.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use labtap_protocols::audit::{Hash, format_time};

use super::{Check, CheckResult};
use crate::config::ConfigSnapshot;
use crate::system::identity;
use crate::{Config, Error, LocalAgent};

/// The archive takes at most this much from the end of each log file.
const MAX_LOG_BYTES: u64 = 2 << 20;

/// An installation record, for the lab's validation file.
pub fn write_report(config: &Path, checks: &[Check], to: &Path) -> Result<(), Error> {
    std::fs::write(to, report(config, checks)).map_err(Error::file("write", to))
}

/// A support archive: the record, the status and the agent's own log.
pub fn write_support_archive(config: &Path, checks: &[Check], to: &Path) -> Result<(), Error> {
    let mut files = vec![("report.txt".to_owned(), report(config, checks).into_bytes())];
    if let Ok(config) = Config::load(config) {
        for entry in config.data_dir().logs().read_dir().into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with("labtap.") && name.ends_with(".log") {
                files.extend(tail(&entry.path()).ok().map(|log| (format!("logs/{name}"), log)));
            }
        }
        let status = LocalAgent::open(config).and_then(|local| local.status());
        files.extend(status.ok().map(|status| {
            ("status.json".into(), format!("{:#}\n", serde_json::json!(status)).into())
        }));
    }
    let write = || {
        let mut archive =
            tar::Builder::new(GzEncoder::new(File::create(to)?, Compression::default()));
        for (name, bytes) in &files {
            let mut header = tar::Header::new_gnu();
            header.set_size(bytes.len() as u64);
            header.set_mode(0o644);
            header.set_mtime(Timestamp::now().as_second().unsigned_abs());
            archive.append_data(&mut header, format!("labtap-support/{name}"), &bytes[..])?;
        }
        archive.into_inner()?.finish()?.sync_all()
    };
    write().map_err(Error::file("write", to))
}

fn report(path: &Path, checks: &[Check]) -> String {
    let config = Config::load(path).ok();
    let host =
        config.as_ref().map_or_else(|| identity::host("unknown", None, "labtap"), Config::host);
    let program = std::env::current_exe().and_then(std::fs::read).map(|bytes| Hash::of(&bytes));
    let failures = checks.iter().filter(|check| check.verdict == CheckResult::Failed).count();
    let facts = [
        ("Made", format_time(Timestamp::now())),
        ("By", identity::current_user()),
        ("Site", host.site_id),
        ("Workstation", host.workstation_id),
        ("Machine id", host.machine_id),
        ("System", sysinfo::System::long_os_version().unwrap_or_default()),
        ("Version", host.app_id),
        (
            "Program SHA-256",
            program.map_or_else(|error| error.to_string(), |hash| hash.to_string()),
        ),
        ("Configuration", path.display().to_string()),
        ("Result", if failures == 0 { "PASSED".into() } else { format!("FAILED ({failures})") }),
    ];
    let facts: String = facts.iter().map(|(name, fact)| format!("{name:17}{fact}\n")).collect();
    let checks: String = checks.iter().map(|check| format!("{check}\n")).collect();
    let settings = config.as_ref().map(ConfigSnapshot::shown).unwrap_or_default();
    let line = "_".repeat(28);
    format!(
        "labtap installation record\n\n{facts}\nChecks\n\n{checks}\nSettings\n\n{settings}\n\
         Installed by {line}  Date __________\n\nReviewed by  {line}  Date __________\n"
    )
}

fn tail(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(MAX_LOG_BYTES)))?;
    file.take(MAX_LOG_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}
