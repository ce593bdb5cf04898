//! Who is acting, as the store's own events name them.

use labtap_protocols::audit::{Draft, shorten};

use super::rights::Rights;

/// The person, agent or program that does something, with the details that its event records.
#[derive(Clone, Debug)]
pub struct Actor {
    pub(crate) name: Option<String>,
    pub(crate) rights: Option<Rights>,
    pub(crate) session_id: Option<String>,
    pub(crate) address: Option<String>,
    pub(crate) user_agent: Option<String>,
    /// The route's pattern. The real path is not kept, because it may contain a patient's id.
    pub(crate) route: Option<String>,
    /// The job that they are running. Its events set `job_name` themselves.
    pub(crate) job: Option<Job>,
}

/// A long task, which its events name in `job_name`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Job {
    Export,
    Import,
    Move,
}

impl Job {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Export => "export",
            Self::Import => "import",
            Self::Move => "move",
        }
    }
}

impl Actor {
    /// The store itself.
    pub(crate) const SYSTEM: Self = Self {
        name: None,
        rights: None,
        session_id: None,
        address: None,
        user_agent: None,
        route: None,
        job: None,
    };

    /// A person at the command line. No token is checked: the permissions of the files and of the
    /// database decide what they can do.
    pub fn local(name: String) -> Self {
        Self { name: Some(name), ..Self::SYSTEM }
    }

    pub(crate) fn in_job(&self, job: Job) -> Self {
        Self { job: Some(job), ..self.clone() }
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("SYSTEM")
    }

    /// Adds who acted, and through which route or job, to an event.
    pub(crate) fn attribute(&self, mut draft: Draft) -> Draft {
        draft.user = self.name.clone();
        if self.route.is_none() && self.job.is_none() {
            draft =
                draft.with("job_name", if self.name.is_some() { "command line" } else { "store" });
        }
        draft
            .with("route", self.route.clone())
            .with("role", self.rights.map(|rights| rights.role.to_string()))
            .with(
                "user_agent",
                self.user_agent.as_deref().map(|text| shorten(text, 200).into_owned()),
            )
    }
}
