//! Detects a print job's format, and reads its name, user and labels.

use crate::text::charset::Charset;

/// PJL's "universal exit language", which opens a job and closes it.
const UEL: &[u8] = b"\x1b%-12345X";

/// The most pieces of label text that are gathered from one job.
const MAX_TEXTS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum JobFormat {
    Zpl,
    Epl,
    Pjl,
    Pdf,
    PostScript,
    Text,
    Other,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct JobFacts {
    pub(super) name: Option<String>,
    pub(super) user: Option<String>,
    pub(super) labels: Option<u64>,
    pub(super) texts: Vec<String>,
}

impl JobFormat {
    pub(super) fn of(job: &[u8]) -> Self {
        let start = &job[..job.len().min(4096)];
        let start = &start[start
            .iter()
            .position(|byte| !matches!(byte, 0 | 4 | b'\r' | b'\n' | b' '))
            .unwrap_or(0)..];
        let is_epl_command = |line: &[u8]| {
            matches!(line, [b'A' | b'B', b'0'..=b'9', ..] if line.contains(&b'"'))
                || line.starts_with(b"GW")
        };
        let is_text = |byte: &u8| *byte >= b' ' || b"\r\n\t\x0c".contains(byte);
        match () {
            () if start.starts_with(UEL) || start.starts_with(b"@PJL") => Self::Pjl,
            () if start.starts_with(b"%PDF-") => Self::Pdf,
            () if start.starts_with(b"%!") => Self::PostScript,
            () if start.starts_with(b"~DG")
                || start.windows(3).any(|window| window.eq_ignore_ascii_case(b"^XA")) =>
            {
                Self::Zpl
            }
            () if lines(start).any(|line| line == b"N") && lines(start).any(is_epl_command) => {
                Self::Epl
            }
            () if start.iter().all(is_text) => Self::Text,
            () => Self::Other,
        }
    }

    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Zpl => "ZPL",
            Self::Epl => "EPL",
            Self::Pjl => "PJL",
            Self::Pdf => "PDF",
            Self::PostScript => "PostScript",
            Self::Text => "text",
            Self::Other => "other",
        }
    }

    /// Whether a job could end with these bytes. If not, a pause means that the sender or printer
    /// is waiting, and more will come.
    pub(super) fn can_end(self, tail: &[u8]) -> bool {
        let tail = &tail[..tail.iter().rposition(|byte| *byte > b' ').map_or(0, |last| last + 1)];
        match self {
            Self::Zpl => tail.last_chunk::<3>().is_some_and(|end| end.eq_ignore_ascii_case(b"^XZ")),
            Self::Epl => lines(tail).next_back().and_then(epl_labels).is_some(),
            Self::Pjl => {
                tail.ends_with(UEL)
                    || lines(tail).next_back().is_some_and(|line| line.starts_with(b"@PJL EOJ"))
            }
            Self::Pdf | Self::PostScript => tail.ends_with(b"%%EOF") || tail.ends_with(b"showpage"),
            Self::Text | Self::Other => true,
        }
    }

    pub(super) fn read(self, job: &[u8]) -> JobFacts {
        match self {
            Self::Zpl => read_zpl(job),
            Self::Epl => {
                let quoted = |line: &[u8]| {
                    Some(text(line.splitn(2, |byte| *byte == b'"').nth(1)?.strip_suffix(b"\"")?))
                };
                let labels = Some(lines(job).filter_map(epl_labels).fold(0, u64::saturating_add));
                JobFacts {
                    labels,
                    texts: lines(job).filter_map(quoted).take(MAX_TEXTS).collect(),
                    ..JobFacts::default()
                }
            }
            Self::Pjl => JobFacts {
                name: header(job, &["@PJL JOB NAME", "@PJL SET JOBNAME"]),
                user: header(job, &["@PJL SET USERNAME"]),
                ..JobFacts::default()
            },
            Self::PostScript => JobFacts {
                name: header(job, &["%%Title:"]),
                user: header(job, &["%%For:"]),
                ..JobFacts::default()
            },
            Self::Pdf | Self::Text | Self::Other => JobFacts::default(),
        }
    }
}

/// Whether the bytes only ask for the printer's status, as drivers do every few seconds.
pub(super) fn is_status_query(job: &[u8]) -> bool {
    let is_query = |line: &[u8]| {
        let line = line.strip_prefix(UEL).unwrap_or(line);
        line.len() < 64
            && (line.is_empty()
                || line == b"@PJL"
                || [&b"~H"[..], b"@PJL INFO", b"^ee"].iter().any(|query| line.starts_with(query))
                    && !line.ends_with(b"^XZ"))
    };
    job.len() < 256 && lines(job).all(is_query)
}

fn lines(bytes: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    bytes
        .split(|byte| matches!(byte, b'\r' | b'\n'))
        .map(<[u8]>::trim_ascii)
        .filter(|line| !line.is_empty())
}

fn text(bytes: &[u8]) -> String {
    let bytes = &bytes[..bytes.len().min(1024)];
    Charset::choose(bytes, None, || None).decode(bytes).trim().into()
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.trim().parse().ok()
}

/// `P2,3` prints two sets of three.
fn epl_labels(line: &[u8]) -> Option<u64> {
    line.strip_prefix(b"P")?
        .split(|byte| *byte == b',')
        .try_fold(1, |labels: u64, part| Some(labels.saturating_mul(number(part)?)))
}

fn read_zpl(job: &[u8]) -> JobFacts {
    let mut facts = JobFacts::default();
    let mut labels = 0u64;
    let mut quantity = 1;
    let mut prints = false;
    let mut is_stored = false;
    for (name, rest) in
        job.split(|byte| *byte == b'^').filter_map(|command| command.split_first_chunk::<2>())
    {
        match &name.map(|byte| byte.to_ascii_uppercase()) {
            b"XA" => {
                quantity = 1;
                prints = false;
                is_stored = false;
            }
            b"PQ" => {
                quantity =
                    rest.split(|byte| *byte == b',').next().and_then(number).unwrap_or(1).max(1)
            }
            b"FD" | b"FV" if facts.texts.len() < MAX_TEXTS => {
                facts.texts.push(text(rest));
                prints = true;
            }
            b"FS" | b"FD" | b"GF" | b"XF" => prints = true,
            b"DF" => is_stored = true,
            // A ZPL format prints no label if it only sets up the printer, or is stored for later.
            b"XZ" if std::mem::take(&mut prints) && !is_stored => {
                labels = labels.saturating_add(quantity)
            }
            _ => {}
        }
    }
    JobFacts { labels: Some(labels), ..facts }
}

/// The value on the first line near the start that has one of `keys`.
fn header(job: &[u8], keys: &[&str]) -> Option<String> {
    let lines =
        lines(&job[..job.len().min(16 << 10)]).map(|line| line.strip_prefix(UEL).unwrap_or(line));
    let value = text(
        lines
            .into_iter()
            .find_map(|line| keys.iter().find_map(|key| line.strip_prefix(key.as_bytes())))?,
    );
    let value = value.trim_start_matches(['=', ' ']);
    let value = value.strip_prefix('"').map_or(value.trim_matches(['(', ')']), |quoted| {
        quoted.split('"').next().unwrap_or_default()
    });
    (!value.is_empty()).then(|| value.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_is_known_by_its_start_and_its_end() {
        for (job, format) in [
            (&b"\r\n^XA^FDx^FS^XZ\r\n"[..], JobFormat::Zpl),
            (b"\nN\nA10,10,0,1,1,1,N,\"x\"\nP1\n", JobFormat::Epl),
            (b"\x1b%-12345X@PJL\n\x1bE page \x1b%-12345X", JobFormat::Pjl),
            (b"%PDF-1.4\n1 0 obj\n%%EOF\n", JobFormat::Pdf),
            (b"\x04%!PS\n(x) show\n%%EOF\n\x04", JobFormat::PostScript),
        ] {
            assert_eq!(
                (JobFormat::of(job), format.can_end(job), format.can_end(&job[..job.len() - 8])),
                (format, true, false)
            );
        }
        assert_eq!(
            (JobFormat::of(b"Report\r\n\x0c"), JobFormat::of(b"\x1bE\x01")),
            (JobFormat::Text, JobFormat::Other)
        );
        assert!(
            is_status_query(b"~HS\r\n")
                && is_status_query(b"\x1b%-12345X@PJL INFO STATUS\n\x1b%-12345X")
                && !is_status_query(b"~HS^XA^FDx^XZ")
        );
    }

    #[test]
    fn labels_are_counted_with_their_quantities() {
        let zpl = JobFormat::Zpl
            .read(b"^XA^MD10^XZ^XA^DFR:F.ZPL^FN1^FS^XZ^XA^FDS1^FS^PQ3,0^XZ^xa^fdS2^fs^xz");
        assert_eq!((zpl.labels, zpl.texts), (Some(4), vec!["S1".into(), "S2".into()]));
        assert_eq!(
            JobFormat::Epl.read(b"N\nB1,1,0,1,2,2,9,N,\"S1\"\nP2,3\nN\nP1\n").labels,
            Some(7)
        );
    }

    #[test]
    fn name_and_user_come_from_the_header() {
        let pjl = JobFormat::Pjl.read(b"\x1b%-12345X@PJL JOB NAME = \"A report\" DISPLAY=\"x\"\r\n@PJL SET USERNAME=\"kim\"\r\n");
        assert_eq!(pjl, JobFormat::PostScript.read(b"%!PS\n%%Title: (A report)\n%%For: kim\n"));
        assert_eq!((pjl.name.as_deref(), pjl.user.as_deref()), (Some("A report"), Some("kim")));
    }
}
