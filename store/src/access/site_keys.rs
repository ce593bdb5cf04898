//! Each site's pseudonym key. The database holds only a digest of it.

use labtap_common::files;
use labtap_common::files::text_file;
use labtap_protocols::audit::{Draft, EventCode, PseudonymKey};

use crate::database::Sql;
use crate::error::{Error, RequestError};
use crate::handle::Store;
use crate::handle::actor::Actor;

/// Prefix of the notes that hold a digest of each site's key. A note's key is this prefix plus the
/// site's id.
const SITE_NOTE: &str = "site.";

impl Store {
    /// A site's pseudonym key, in the form that its agents' key files have. The read is recorded as
    /// an event.
    pub fn site_key(&self, actor: &Actor, site: &str) -> Result<String, Error> {
        self.write_audited(|sql| {
            let given = Draft::new(EventCode::AUDIT_LOG_ACCESSED)
                .because("the site's pseudonym key was read");
            self.own_stream.record(sql, actor, ("site", site), given)?;
            self.register_site(sql, actor, site)
        })
    }

    /// Imports the key that a site's agents already use.
    pub fn import_site_key(&self, actor: &Actor, site: &str, key: &str) -> Result<(), Error> {
        check_site(site)?;
        if key.len() < 16 {
            return Err(RequestError::ShortSiteKey.into());
        }
        let path = self.key_path(&site_file(site))?;
        self.write_audited(|sql| {
            // Keep the earlier key, so that searches still find the events that were made with it.
            if let Ok(earlier) = self.load_site_key(site)
                && earlier != key
                && sql.note(&format!("{SITE_NOTE}{site}"))? == Some(key_digest(&earlier))
            {
                let earlier_path =
                    self.key_path(&format!("earlier-{}.key", key_digest(&earlier)))?;
                files::replace(&earlier_path, earlier.as_bytes())
                    .map_err(Error::file(&earlier_path))?;
                sql.set_note(&format!("earlier.{}", key_digest(&earlier)), &site)?;
            }
            files::replace(&path, key.as_bytes()).map_err(Error::file(&path))?;
            sql.set_note(&format!("{SITE_NOTE}{site}"), &key_digest(key))?;
            let changed =
                Draft::new(EventCode::AUDIT_KEY_CHANGED).because("a pseudonym key was imported");
            self.own_stream.record(sql, actor, ("site", site), changed)
        })
    }

    /// Returns the site's key. For a new site, also records the site and its key's digest.
    pub(crate) fn register_site(
        &self,
        sql: &mut dyn Sql,
        actor: &Actor,
        site: &str,
    ) -> Result<String, Error> {
        check_site(site)?;
        let key = self.load_site_key(site)?;
        let note = format!("{SITE_NOTE}{site}");
        match sql.note::<String>(&note)? {
            Some(known) if known == key_digest(&key) => {}
            Some(_) => return Err(Error::MissingSiteKey(site.into())),
            None => {
                sql.set_note(&note, &key_digest(&key))?;
                self.own_stream.record(
                    sql,
                    actor,
                    ("site", site),
                    Draft::new(EventCode::SITE_CREATED),
                )?;
            }
        }
        Ok(key)
    }

    /// The pseudonyms of an id under every site key, and a warning for each site whose key is
    /// missing.
    pub(crate) fn pseudonyms(
        &self,
        sql: &mut dyn Sql,
        id: &str,
    ) -> Result<(Vec<String>, Vec<String>), Error> {
        let mut keys = Vec::new();
        let mut warnings = Vec::new();
        for (site, known) in sql.notes::<String>(SITE_NOTE)? {
            match self.load_site_key(&site).ok().filter(|key| key_digest(key) == known) {
                Some(key) => keys.push(key),
                None => warnings.push(Error::MissingSiteKey(site).to_string()),
            }
        }
        for (known, site) in sql.notes::<String>("earlier.")? {
            let path = self.path(&format!("keys/earlier-{known}.key")).ok();
            match path.and_then(|path| text_file::read_secret(&path).ok()) {
                Some(key) => keys.push(key),
                None => warnings.push(Error::MissingSiteKey(site).to_string()),
            }
        }
        if keys.is_empty() && warnings.is_empty() {
            warnings.push("the store has no site's pseudonym key, so it cannot find a patient by their real id: see `labtap store key import`".into());
        }
        Ok((
            keys.iter().map(|key| PseudonymKey::new(key.as_bytes()).pseudonym(id)).collect(),
            warnings,
        ))
    }

    /// The site's imported key, or else a key derived from the store's `pseudonym.key`. Deriving
    /// means that a process with a copy of the `keys` folder also has the keys of sites that are
    /// added later.
    fn load_site_key(&self, site: &str) -> Result<String, Error> {
        let path = self.path("keys")?.join(site_file(site));
        match path.exists() {
            true => text_file::read_secret(&path).map_err(Error::file(&path)),
            false => Ok(PseudonymKey::new(self.load_or_create_secret("pseudonym.key")?.as_bytes())
                .digest(site)),
        }
    }
}

fn check_site(site: &str) -> Result<(), Error> {
    labtap_common::settings::Name::<32>::try_from(site.to_owned())
        .map(drop)
        .map_err(|problem| Error::parameter("site", problem))
}

fn site_file(site: &str) -> String {
    format!("site-{}.key", hex::encode(site))
}

fn key_digest(key: &str) -> String {
    PseudonymKey::new(key.as_bytes()).digest("labtap key check")
}
