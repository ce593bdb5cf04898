//! The flags that the store's commands share, and how those commands open the store.

use std::path::PathBuf;

use clap::Args;
use labtap_common::files::text_file;
use labtap_store::{Actor, Error, IfAbsent, Location, PublicKey, Store};

#[derive(Args)]
#[group(id = "store", required = true, multiple = true)]
pub(crate) struct StoreArgs {
    /// The store's folder
    #[arg(long, value_name = "DIR", env = "LABTAP_STORE_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// The PostgreSQL database for the events: postgres://USER:PASSWORD@HOST/DATABASE
    #[arg(long, value_name = "URL", env = "LABTAP_DATABASE_URL", hide_env_values = true)]
    database_url: Option<String>,
}

impl StoreArgs {
    pub(crate) fn open(&self) -> Result<Store, Error> {
        open(&self.location(), IfAbsent::Fail)
    }

    pub(crate) fn open_or_create(&self) -> Result<Store, Error> {
        open(&self.location(), IfAbsent::Create)
    }

    fn location(&self) -> Location {
        Location {
            data_dir: self.data_dir.clone(),
            database_url: self.database_url.clone().filter(|url| !url.is_empty()),
        }
    }
}

/// Event filters. Their names are the query parameters of the API's event list.
#[derive(Args)]
pub(crate) struct FilterArgs {
    /// Only events that match, such as sampleId=S1001 or fromDate=2026-01-01; may be repeated
    #[arg(long = "filter", value_name = "NAME=VALUE", value_parser = parse_filter)]
    pub(crate) pairs: Vec<(String, String)>,
}

pub(crate) fn open(location: &Location, if_absent: IfAbsent) -> Result<Store, Error> {
    Store::open(location, if_absent, labtap_agent::host("STORE", None, "labtap-store"))
}

pub(crate) fn local_actor() -> Actor {
    Actor::local(labtap_agent::current_user())
}

/// Parses a public key, or reads it from the file that `text` names.
pub(crate) fn parse_public_key(text: &str) -> Result<PublicKey, &'static str> {
    text.parse().or_else(|wrong| text_file::read(text.as_ref()).map_err(|_| wrong)?.parse())
}

fn parse_filter(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(_, value)| !value.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}
