//! Chromium, through WebDriver.

use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::http::Message;
use super::{Daemon, wait_until};

pub(crate) const TAB: &str = "\u{e004}";
pub(crate) const ENTER: &str = "\u{e007}";
pub(crate) const ESCAPE: &str = "\u{e00c}";

pub(crate) struct Browser {
    address: String,
    session: String,
    _driver: Daemon,
    folder: TempDir,
}

impl Browser {
    pub(crate) fn open(url: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let port = super::wire::free_port();
        let mut driver = Daemon::spawn(
            Command::new("chromedriver").arg(format!("--port={port}")),
            &folder.path().join("log"),
        );
        driver.wait_for_line("started successfully");
        let mut browser = Self {
            address: format!("127.0.0.1:{port}"),
            session: String::new(),
            _driver: driver,
            folder,
        };
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-dev-shm-usage",
            "--window-size=1360,1040",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({ "args": flags, "prefs": { "download.default_directory": browser.downloads() } });
        let wanted =
            json!({ "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let session =
            browser.send("POST", "", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.send("POST", "/url", json!({ "url": url }));
        browser
    }

    pub(crate) fn downloads(&self) -> PathBuf {
        self.folder.path().join("downloads")
    }

    pub(crate) fn eval(&self, expression: &str) -> Value {
        self.send(
            "POST",
            "/execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    pub(crate) fn text(&self) -> String {
        self.eval("(document.querySelector('dialog:last-of-type') ?? document.body).innerText")
            .as_str()
            .unwrap()
            .into()
    }

    /// Waits until the page, or the dialog over it, is not busy and shows `text`.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) {
        wait_until(text, || {
            self.eval("document.querySelector('[aria-busy]')").is_null()
                && self.text().contains(text)
        });
    }

    pub(crate) fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|way| json!({ "type": way, "value": key })));
        self.send("POST", "/actions", json!({ "actions": [{ "type": "key", "id": "keys", "actions": strokes.collect::<Vec<_>>() }] }));
    }

    /// Presses Tab until the element with this text or name has the focus, and then presses `keys`.
    #[track_caller]
    pub(crate) fn tab_to(&self, wanted: &str, keys: &str) {
        let is_there = || {
            self.eval("document.activeElement.name || document.activeElement.textContent") == wanted
        };
        assert!(
            (0..300).any(|_| is_there() || (self.press(TAB), false).1),
            "no key reaches {wanted}: {}",
            self.text()
        );
        self.press(keys);
    }

    /// The errors that the page's scripts and security policies have logged.
    pub(crate) fn complaints(&self) -> Vec<Value> {
        let mut log =
            self.send("POST", "/se/log", json!({ "type": "browser" })).as_array().unwrap().clone();
        log.retain(|entry| entry["source"] != "network");
        log
    }

    /// Saves a screenshot in `target/tmp`, for a person to look at.
    pub(crate) fn save_screenshot(&self, name: &str) {
        let picture = self.send("GET", "/screenshot", Value::Null);
        let bytes =
            super::Ran::fed(Command::new("base64").arg("-d"), picture.as_str().unwrap()).ok().bytes;
        std::fs::write(format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR")), bytes).unwrap();
    }

    #[track_caller]
    fn send(&self, method: &str, path: &str, body: Value) -> Value {
        self.request(method, path, body).ok().json()["value"].take()
    }

    fn request(&self, method: &str, path: &str, body: Value) -> Message {
        let head =
            format!("{method} /session{}{path} HTTP/1.1\r\nHost: {}", self.session, self.address);
        Message::new(&head, if body.is_null() { String::new() } else { body.to_string() })
            .send(&self.address)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.session.is_empty() {
            eprintln!(
                "{}",
                self.request(
                    "POST",
                    "/execute/sync",
                    json!({ "script": "return document.body.innerText", "args": [] })
                )
                .text()
            );
        }
        self.request("DELETE", "", Value::Null);
    }
}
