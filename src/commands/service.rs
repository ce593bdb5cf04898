//! The agent as a Windows service.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::Subcommand;
use labtap_agent::setup::{self, Enrolment};
use labtap_agent::{Agent, Config, Logging};
use labtap_common::lock;
use windows_service::service::{
    ServiceAccess, ServiceAction, ServiceActionType, ServiceControl, ServiceControlAccept,
    ServiceExitCode, ServiceFailureActions, ServiceFailureResetPeriod, ServiceState, ServiceStatus,
    ServiceType,
};
use windows_service::service_control_handler::{self, ServiceControlHandlerResult};
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};

use crate::args::ConfigFile;
use crate::process::{exit, runtime};

const NAME: &str = "labtap";

/// The configuration's path. It is a static because the service's entry point cannot be a closure.
static CONFIG: OnceLock<PathBuf> = OnceLock::new();

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the agent under the Windows service manager
    Run(ConfigFile),
    /// Block ordinary users from the data folder, write a configuration if there is none, and set
    /// the service to restart after a failure
    Setup {
        /// A code from `labtap store invite`
        #[arg(long, default_value = "")]
        enroll: String,
        /// The site's id, such as SITE-001
        #[arg(long, default_value = "")]
        site: String,
    },
    /// Stop the service, and wait until it has stopped
    Stop,
}

windows_service::define_windows_service!(entry, service_main);

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Run(file) => {
                CONFIG.get_or_init(|| file.config);
                Ok(windows_service::service_dispatcher::start(NAME, entry)?)
            }
            Self::Setup { enroll, site } => record_error(set_up(enroll.trim(), site.trim())),
            Self::Stop => stop(),
        }
    }
}

fn service_main(_: Vec<OsString>) {
    // Exit without reporting "stopped". The service manager counts that as a failure, and restarts
    // us.
    if record_error(serve()).is_err() {
        std::process::exit(1);
    }
}

fn serve() -> anyhow::Result<()> {
    let (stop, stopped) = tokio::sync::oneshot::channel();
    let stop = Mutex::new(Some(stop));
    let handle = service_control_handler::register(NAME, move |control| {
        let reason = match control {
            ServiceControl::Stop => "the service was stopped",
            ServiceControl::Shutdown => "the system is shutting down",
            ServiceControl::Interrogate => return ServiceControlHandlerResult::NoError,
            _ => return ServiceControlHandlerResult::NotImplemented,
        };
        if let Some(stop) = lock(&stop).take() {
            let _ = stop.send(reason);
        }
        ServiceControlHandlerResult::NoError
    })?;
    let report = |current_state, exit_code| {
        let is_running = current_state == ServiceState::Running;
        handle.set_service_status(ServiceStatus {
            service_type: ServiceType::OWN_PROCESS,
            current_state,
            controls_accepted: if is_running {
                ServiceControlAccept::STOP | ServiceControlAccept::SHUTDOWN
            } else {
                ServiceControlAccept::empty()
            },
            exit_code,
            checkpoint: 0,
            wait_hint: Duration::from_secs(30),
            process_id: None,
        })
    };
    let run = || {
        let config = Config::load(CONFIG.get_or_init(Config::default_path))?;
        let _logging = Logging::for_agent(&config);
        runtime::block_on(async {
            let agent = Agent::start(config).await?;
            report(ServiceState::Running, ServiceExitCode::NO_ERROR)?;
            let stop = async {
                let reason = stopped.await.unwrap_or("the service manager has gone");
                let _ = report(ServiceState::StopPending, ServiceExitCode::NO_ERROR);
                reason
            };
            Ok(agent.run_until(stop).await?)
        })
    };
    report(ServiceState::StartPending, ServiceExitCode::NO_ERROR)?;
    let code = match record_error(run()) {
        Ok(()) => ServiceExitCode::NO_ERROR,
        // A restart would not fix a wrong configuration, so report "stopped".
        Err(error) if exit::is_config_error(&error) => {
            ServiceExitCode::ServiceSpecific(exit::WRONG_CONFIGURATION.into())
        }
        Err(error) => return Err(error),
    };
    Ok(report(ServiceState::Stopped, code)?)
}

/// Stops the service and waits for its process. The installer's built-in stop step may continue
/// while the program is still in use, and then the installer cannot remove the file.
fn stop() -> anyhow::Result<()> {
    let manager = ServiceManager::local_computer(None::<&str>, ServiceManagerAccess::CONNECT)?;
    let service = manager.open_service(NAME, ServiceAccess::STOP | ServiceAccess::QUERY_STATUS)?;
    let asked = service.stop();
    let deadline = Instant::now() + Duration::from_mins(1);
    while service.query_status()?.current_state != ServiceState::Stopped {
        ensure!(Instant::now() < deadline, "the service has not stopped: {asked:?}");
        std::thread::sleep(Duration::from_millis(100));
    }
    // A service reports "stopped" shortly before its process ends.
    std::thread::sleep(Duration::from_millis(500));
    Ok(())
}

fn set_up(code: &str, site: &str) -> anyhow::Result<()> {
    let config = Config::default_path();
    let folder = config.parent().unwrap_or(&config);
    let is_upgrade = config.exists();
    std::fs::create_dir_all(folder)?;
    restrict_to_administrators(folder)?;
    if !code.is_empty() {
        ensure!(!site.is_empty(), "ENROLL was given without SITE");
        let enrolment = Enrolment { code, site, config: &config, data_dir: None, proxy: None };
        match record_error(runtime::block_on(async { Ok(setup::enrol(&enrolment).await?) })) {
            // An upgrade may repeat the first install's command line, whose code is already used.
            // So a failed enrolment is an error only on a first install.
            Err(error) if !is_upgrade => return Err(error),
            _ => {}
        }
    }
    setup::ensure_config(&config, if site.is_empty() { "UNASSIGNED" } else { site })?;

    let manager = ServiceManager::local_computer(None::<&str>, ServiceManagerAccess::CONNECT)?;
    let restart = |seconds| ServiceAction {
        action_type: ServiceActionType::Restart,
        delay: Duration::from_secs(seconds),
    };
    Ok(manager
        .open_service(NAME, ServiceAccess::CHANGE_CONFIG | ServiceAccess::START)?
        .update_failure_actions(ServiceFailureActions {
            reset_period: ServiceFailureResetPeriod::After(Duration::from_hours(1)),
            reboot_msg: None,
            command: None,
            actions: Some([1, 2, 5].map(restart).into()),
        })?)
}

/// Any user could have created this folder in ProgramData, so replace its owner and its
/// permissions.
fn restrict_to_administrators(folder: &Path) -> anyhow::Result<()> {
    const SYSTEM: &str = "*S-1-5-18:(OI)(CI)F";
    const ADMINISTRATORS: &str = "*S-1-5-32-544:(OI)(CI)F";
    let icacls = PathBuf::from(std::env::var_os("SystemRoot").unwrap_or(r"C:\Windows".into()))
        .join(r"System32\icacls.exe");
    let steps: [&[&str]; 3] = [
        &["/setowner", "*S-1-5-32-544", "/T"],
        &["/reset", "/T"],
        &["/inheritance:r", "/grant:r", SYSTEM, ADMINISTRATORS],
    ];
    steps.into_iter().try_for_each(|step| {
        let output = std::process::Command::new(&icacls).arg(folder).args(step).output()?;
        ensure!(
            output.status.success(),
            "cannot block ordinary users from {}: {}",
            folder.display(),
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(())
    })
}

/// Writes an error to a file next to the configuration, because a service or an installer step has
/// no console.
fn record_error<T>(result: anyhow::Result<T>) -> anyhow::Result<T> {
    result.inspect_err(|error| {
        let path = CONFIG
            .get()
            .cloned()
            .unwrap_or_else(Config::default_path)
            .with_file_name("last-error.txt");
        let _ = std::fs::write(path, format!("{:.0}: {error}\r\n", jiff::Timestamp::now()));
    })
}
