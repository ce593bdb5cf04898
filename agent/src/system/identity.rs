//! Identifies this machine and the current user.

use labtap_protocols::audit::{Host, PseudonymKey, Scope};
use sysinfo::{Networks, System};
use uuid::Uuid;

/// This machine, as events name it. The workstation defaults to the host name.
pub fn host(site: &str, workstation: Option<&str>, program: &str) -> Host {
    let pc_name = System::host_name().unwrap_or_else(|_| "unknown".into());
    let networks = Networks::new_with_refreshed_list().ok();
    let mut interfaces: Vec<_> = networks.iter().flatten().collect();
    interfaces.sort_by_key(|(name, _)| *name);
    let addresses = interfaces
        .iter()
        .flat_map(|(_, interface)| interface.ip_networks())
        .map(|network| network.addr);
    let ip_address = addresses.min_by_key(|address| (address.is_loopback(), address.is_ipv6()));

    let hardware = interfaces
        .iter()
        .map(|(_, interface)| interface.mac_address())
        .find(|mac| !mac.is_unspecified());
    let system_id = machine_uid::get().ok().filter(|id| !id.is_empty());
    let origin =
        system_id.or(hardware.map(|mac| mac.to_string())).unwrap_or_else(|| pc_name.clone());
    Host {
        site_id: site.into(),
        workstation_id: workstation.unwrap_or(&pc_name).into(),
        // Hashed, because the system's own id must not leave the machine.
        machine_id: PseudonymKey::new(origin.as_bytes()).digest("labtap machine id"),
        pc_name,
        ip_address: ip_address.map(|address| address.to_string()),
        app_id: format!("{program}/{}", env!("CARGO_PKG_VERSION")),
    }
}

/// The scope of a new session of one entity, whose device is the host.
pub(crate) fn scope(entity_type: &str, entity_id: &str) -> Scope {
    Scope {
        entity_type: entity_type.into(),
        entity_id: entity_id.into(),
        session_id: Uuid::now_v7().to_string(),
        ..Scope::default()
    }
}

/// The account that runs this process.
pub(crate) fn account() -> String {
    #[cfg(unix)]
    let unnamed = |_| rustix::process::geteuid().as_raw().to_string();
    #[cfg(not(unix))]
    let unnamed = |_| "UNKNOWN".into();
    whoami::username().unwrap_or_else(unnamed)
}

/// The account that runs this process, and the person who ran `sudo`, if any.
pub fn current_user() -> String {
    let account = account();
    match std::env::var("SUDO_USER") {
        Ok(person) if person != account => format!("{person} as {account}"),
        _ => account,
    }
}
