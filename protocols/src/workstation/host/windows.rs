//! Records of the Windows event log, as the XML that the system renders.

use jiff::Timestamp;
use roxmltree::{Document, Node};

use super::{crash, logon};
use crate::audit::{Draft, EventCode, format_time, shorten};
use crate::workstation::documents::DocumentPrivacy;

/// A channel, and the event ids that are read from it.
pub type Channel = (&'static str, &'static [u32]);

pub const SECURITY: Channel = ("Security", &[4624, 4625, 4634, 4647, 1102]);
pub const APPLICATION: Channel = ("Application", &[1000]);
pub const SYSTEM: Channel = ("System", &[104]);
pub const PRINTED: Channel = ("Microsoft-Windows-PrintService/Operational", &[307, 805]);
pub const PRINT_FAILED: Channel = ("Microsoft-Windows-PrintService/Admin", &[372]);

const STATUS_NO_SUCH_USER: &str = "0xc0000064";

/// One parsed record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventLogRecord {
    pub number: u64,
    pub time: Option<Timestamp>,
    id: u32,
    provider: String,
    /// Its data in order, each with its name if it has one.
    fields: Vec<(String, String)>,
}

impl EventLogRecord {
    pub fn parse(xml: &str) -> Option<Self> {
        // Windows writes control characters that XML does not allow.
        let xml = xml.replace(|c: char| c.is_control() && !c.is_whitespace(), " ");
        // The parser is recursive, so limit the number of tags. A real record is never deeply
        // nested.
        let document =
            Document::parse(Some(&xml).filter(|xml| xml.matches('<').count() <= 2000)?).ok()?;
        let find = |name| document.descendants().find(|node| node.tag_name().name() == name);
        let data = find("EventData").or_else(|| find("UserData")?.first_element_child());
        let field = |node: Node<'_, '_>| {
            (
                node.attribute("Name").unwrap_or(node.tag_name().name()).into(),
                node.text().unwrap_or_default().trim().into(),
            )
        };
        Some(Self {
            number: find("EventRecordID")?.text()?.parse().ok()?,
            time: find("TimeCreated").and_then(|node| node.attribute("SystemTime")?.parse().ok()),
            id: find("EventID")?.text()?.parse().ok()?,
            provider: find("Provider")
                .and_then(|node| node.attribute("Name"))
                .unwrap_or_default()
                .into(),
            fields: data
                .iter()
                .flat_map(Node::children)
                .filter(Node::is_element)
                .map(field)
                .collect(),
        })
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.fields
            .iter()
            .find(|(known, value)| known == name && !["", "-"].contains(&&**value))
            .map(|(_, value)| &**value)
    }

    fn short(&self, name: &str) -> Option<String> {
        self.field(name).map(|text| shorten(text, 128).into())
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.field(name)?.parse().ok()
    }
}

/// Turns a channel's records into events. Give it the records in order.
#[derive(Default)]
pub struct EventLogMapper {
    /// The last logoff. Windows may report it twice: when the user asks for it, and when it ends.
    last_logoff: Option<String>,
    /// The job that was last rendered, and its copies.
    rendered: Option<(u64, u64)>,
    /// Whether Windows hid the document name of the last print job.
    pub hides_names: bool,
}

impl EventLogMapper {
    pub fn event(&mut self, record: &EventLogRecord, privacy: &DocumentPrivacy) -> Option<Draft> {
        let draft = match (record.id, &*record.provider) {
            (4624 | 4625 | 4634 | 4647, "Microsoft-Windows-Security-Auditing") => {
                self.logon(record)?
            }
            (1102 | 104, "Microsoft-Windows-Eventlog") => {
                let cleared = Draft::new(EventCode::HOST_LOG_CLEARED)
                    .with("log", record.short("Channel").unwrap_or("Security".into()));
                Draft { user: record.short("SubjectUserName"), ..cleared }
            }
            (1000, "Application Error") => {
                let field = |name, place: usize| {
                    record
                        .short(name)
                        .or_else(|| Some(shorten(&record.fields.get(place)?.1, 128).into()))
                };
                crash(&field("AppName", 0)?)
                    .with("module", field("ModuleName", 3))
                    .with("error_code", field("ExceptionCode", 6))
            }
            (_, "Microsoft-Windows-PrintService") => self.print(record, privacy)?,
            _ => return None,
        };
        Some(
            draft
                .with("source_time", record.time.map(format_time))
                .with("record_id", record.number),
        )
    }

    fn logon(&mut self, record: &EventLogRecord) -> Option<Draft> {
        let flow = match (record.number("LogonType"), record.id) {
            (Some(2), _) | (None, 4647) => "console",
            (Some(7), _) => "unlock",
            (Some(10), _) => "remote desktop",
            (Some(11), _) => "cached",
            _ => return None,
        };
        let user = record.field("TargetUserName");
        let from = record.field("IpAddress");
        // An administrator's logon gives two linked records, one for each half of the split token.
        // Skip the one that is not elevated.
        let is_linked_logon = record.field("ElevatedToken") == Some("%%1843")
            && record.field("TargetLinkedLogonId").is_some_and(|id| id != "0x0");
        if is_linked_logon
            || user.is_some_and(|user| {
                user.ends_with('$') || user.starts_with("DWM-") || user.starts_with("UMFD-")
            })
        {
            return None;
        }
        let draft = match record.id {
            4624 => logon(EventCode::AUTH_LOGIN_SUCCESS, user, flow, from),
            4625 => {
                let status = record
                    .field("SubStatus")
                    .filter(|status| *status != "0x0")
                    .or(record.field("Status"))
                    .unwrap_or_default();
                let lower_status = status.to_lowercase();
                let reason = match &*lower_status {
                    STATUS_NO_SUCH_USER => "unknown user",
                    "0xc000006a" => "wrong password",
                    "0xc0000234" => "account locked",
                    "0xc0000072" => "account disabled",
                    "0xc0000071" => "password expired",
                    _ => "refused",
                };
                let failed = logon(
                    EventCode::AUTH_LOGIN_FAILED,
                    user.filter(|_| lower_status != STATUS_NO_SUCH_USER),
                    flow,
                    from,
                );
                failed.with("failure_reason", reason).with("error_code", shorten(status, 16))
            }
            _ if std::mem::replace(&mut self.last_logoff, record.short("TargetLogonId"))
                .is_some_and(|last| Some(last) == self.last_logoff) =>
            {
                return None;
            }
            _ => logon(EventCode::AUTH_LOGOUT_SUCCESS, user, flow, None),
        };
        Some(
            draft
                .with("domain", record.short("TargetDomainName"))
                .with("logon_id", record.short("TargetLogonId")),
        )
    }

    fn print(&mut self, record: &EventLogRecord, privacy: &DocumentPrivacy) -> Option<Draft> {
        let (draft, name, user) = match record.id {
            805 => {
                self.rendered = record.number("JobId").zip(record.number("Copies"));
                return None;
            }
            307 => {
                let job = record.number("Param1");
                self.hides_names = record.field("Param2") == Some("Print Document");
                let printed = Draft::new(EventCode::PRINT_JOB_SENT)
                    .with("job_id", job)
                    .with(
                        "sending_host",
                        record.short("Param4").map(|host| host.trim_start_matches('\\').to_owned()),
                    )
                    .with("printer", record.short("Param5"))
                    .with("bytes", record.number("Param7"))
                    .with("pages", record.number("Param8"))
                    .with(
                        "copies",
                        self.rendered
                            .take_if(|(rendered, _)| Some(*rendered) == job)
                            .map(|(_, copies)| copies),
                    );
                (printed, "Param2", "Param3")
            }
            372 => {
                let failed = Draft::new(EventCode::PRINT_JOB_FAILED)
                    .because("the spooler could not print the job");
                (
                    failed
                        .with("printer", record.short("Param3"))
                        .with("error_code", record.short("Param10")),
                    "Param1",
                    "Param2",
                )
            }
            _ => return None,
        };
        Some(Draft { user: record.short(user), ..privacy.describe(draft, record.field(name), &[]) })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::instrument::testing::{context, dialect};

    const AUDITING: &str = "Microsoft-Windows-Security-Auditing";

    fn events(records: &[(&str, u32, String)]) -> Vec<Value> {
        let mut mapper = EventLogMapper::default();
        let privacy = DocumentPrivacy { key: dialect().key, shows_text: false, sample_id: None };
        let event = |(provider, id, data): &(&str, u32, String)| {
            let xml = format!(
                "<Event xmlns='http://schemas.microsoft.com/win/2004/08/events/event'><System><Provider Name='{provider}'/>\
                 <EventID Qualifiers='0'>{id}</EventID><TimeCreated SystemTime='2026-01-02T03:04:05.1234567Z'/>\
                 <EventRecordID>9</EventRecordID></System>{data}</Event>"
            );
            let draft = mapper.event(&EventLogRecord::parse(&xml).unwrap(), &privacy)?;
            let mut seen = context(&draft);
            seen["event"] = format!("{} {}", draft.code, draft.user.unwrap_or_default()).into();
            Some(seen)
        };
        records.iter().filter_map(event).collect()
    }

    fn named(fields: &[(&str, &str)]) -> String {
        format!(
            "<EventData>{}</EventData>",
            fields
                .iter()
                .map(|(name, value)| format!("<Data Name='{name}'>{value}</Data>"))
                .collect::<String>()
        )
    }

    fn params(element: &str, values: &[&str]) -> String {
        let values: String = values
            .iter()
            .zip(1..)
            .map(|(value, number)| format!("<Param{number}>{value}</Param{number}>"))
            .collect();
        format!("<UserData><{element} xmlns='urn:spooler'>{values}</{element}></UserData>")
    }

    #[test]
    fn peoples_logons_are_kept_once_and_machines_are_left_out() {
        let logon = |id, user, kind, more| {
            (
                AUDITING,
                id,
                named(&[
                    ("TargetUserName", user),
                    ("LogonType", kind),
                    ("TargetLogonId", "0x5"),
                    more,
                ]),
            )
        };
        let none = ("", "");
        let seen = events(&[
            logon(4624, "kim", "10", ("IpAddress", "192.0.2.7")),
            logon(4624, "kim", "3", none),
            logon(4624, "DWM-1", "2", none),
            logon(4624, "BENCH$", "2", none),
            logon(4625, "kim", "7", ("SubStatus", "0xC000006A")),
            logon(4625, "hunter2", "2", ("SubStatus", "0xc0000064")),
            logon(4647, "kim", "", none),
            logon(4634, "kim", "10", none),
        ]);
        let names: Vec<_> = seen.iter().map(|event| &event["event"]).collect();
        assert_eq!(
            names,
            [
                "AUTH_LOGIN_SUCCESS kim",
                "AUTH_LOGIN_FAILED kim",
                "AUTH_LOGIN_FAILED UNKNOWN",
                "AUTH_LOGOUT_SUCCESS kim"
            ]
        );
        assert_eq!(
            (&seen[0]["source_address"], &seen[0]["source_time"]),
            (&json!("192.0.2.7"), &json!("2026-01-02T03:04:05.123Z"))
        );
        assert_eq!(seen[1]["failure_reason"], "wrong password");
    }

    #[test]
    fn crash_is_read_with_named_fields_or_unnamed_ones() {
        let unnamed: String = ["reader.exe", "1", "2", "usb.dll", "4", "5", "c0000005"]
            .map(|value| format!("<Data>{value}</Data>"))
            .concat();
        let fields =
            [("AppName", "reader.exe"), ("ModuleName", "usb.dll"), ("ExceptionCode", "c0000005")];
        let seen = events(&[
            ("Application Error", 1000, named(&fields)),
            ("Application Error", 1000, format!("<EventData>{unnamed}</EventData>")),
        ]);
        assert_eq!((&seen[0], &seen[1]["module"]), (&seen[1], &json!("usb.dll")));
        assert!(events(&[("Some Installer", 1000, named(&fields))]).is_empty());
    }

    #[test]
    fn prints_and_a_cleared_log_name_their_user_but_no_document() {
        let spooler = "Microsoft-Windows-PrintService";
        let seen = events(&[
            (spooler, 805, "<UserData><RenderJobDiag><JobId>4</JobId><Copies>2</Copies></RenderJobDiag></UserData>".into()),
            (spooler, 307, params("DocumentPrinted", &["4", "Okafor \u{1}&amp; report", "kim", r"\\BENCH", "Laser", "USB001", "9000", "3"])),
            (spooler, 372, params("PrintOnProcFailedEd", &["Okafor", "kim", "Laser", "", "", "", "", "", "", "1722"])),
            ("Microsoft-Windows-Eventlog", 1102, "<UserData><LogFileCleared><SubjectUserName>lee</SubjectUserName></LogFileCleared></UserData>".into()),
        ]);
        let names: Vec<_> = seen.iter().map(|event| &event["event"]).collect();
        assert_eq!(names, ["PRINT_JOB_SENT kim", "PRINT_JOB_FAILED kim", "HOST_LOG_CLEARED lee"]);
        assert_eq!(
            json!([
                seen[0]["pages"],
                seen[0]["copies"],
                seen[0]["sending_host"],
                seen[1]["error_code"]
            ]),
            json!([3, 2, "BENCH", "1722"])
        );
        assert!(!json!(seen).to_string().contains("Okafor"));
    }
}
