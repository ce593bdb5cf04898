//! Joins a store with a code from `labtap store invite`.

use std::path::Path;
use std::time::Duration;

use labtap_common::delivery::DestinationKind;
use labtap_common::net::http;
use labtap_common::net::http::HttpTarget;
use labtap_common::settings::WebAddress;
use labtap_protocols::audit::Hash;
use labtap_protocols::delivery::enrolment::{EnrolmentCode, EnrolmentRequest, EnrolmentResponse};
use reqwest::header::CONTENT_TYPE;
use reqwest::{RequestBuilder, StatusCode};
use toml_edit::{Item, value};

use super::config_editor::ConfigEditor;
use crate::system::data_dir::write_private;
use crate::{Config, Error};

const MAX_REPLY_BYTES: usize = 64 << 10;

pub struct Enrolment<'a> {
    pub code: &'a str,
    pub site: &'a str,
    pub config: &'a Path,
    pub data_dir: Option<&'a Path>,
    pub proxy: Option<&'a str>,
}

/// Returns the agent's name at the store, and its configuration.
pub async fn enrol(enrolment: &Enrolment<'_>) -> Result<(String, Config), Error> {
    let code: EnrolmentCode = enrolment.code.parse()?;
    let url: WebAddress = code.url.parse().map_err(Error::AddressInCode)?;
    let mut editor = starting_point(enrolment)?;
    let before = editor.load()?;
    let known = before
        .settings
        .destinations
        .iter()
        .position(|known| known.url == url && known.kind == DestinationKind::Store);
    let previous = known.map(|index| &before.settings.destinations[index]);
    let is_free = |id: &String| before.settings.destinations.iter().all(|to| *to.id != **id);
    let mut ids = ["central".into()].into_iter().chain((2..).map(|n| format!("central-{n}")));
    let id = previous.map(|to| to.id.to_string()).or_else(|| ids.find(is_free)).unwrap_or_default();
    let data_dir = before.data_dir();
    let file = |ending: &str| {
        data_dir.0.join(format!("store-{}.{ending}", &Hash::of(id.as_bytes()).to_string()[..8]))
    };
    let [token_file, ca_file, key_file] = ["token", "ca.pem", "key"].map(file);

    // Do everything that can fail locally first, because the code may work only once.
    let text = |path: &Path| value(&*path.to_string_lossy());
    if known.is_none() {
        let id = toml::Value::from(&*id);
        let url = toml::Value::from(&*code.url);
        editor.append(&format!("# The central store.\n[[destination]]\nid = {id}\nkind = \"store\"\nurl = {url}\ntoken_file = \"-\"\n"))?;
    }
    let index = known.unwrap_or(before.settings.destinations.len());
    let block: &mut Item = &mut editor.document["destination"][index];
    block["token_file"] = text(&token_file);
    if code.fingerprint.is_some() {
        block["ca_file"] = text(&ca_file);
    }
    if let Some(proxy) = enrolment.proxy {
        block["proxy"] = value(proxy);
    }
    if before.settings.pseudonym_key_file.is_none() {
        editor.document["pseudonym_key_file"] = text(&key_file);
    }
    let target = HttpTarget {
        timeout: Duration::from_secs(30),
        ..editor.load()?.settings.destinations[index].http_target()
    };
    data_dir.create()?;
    editor.make_folder()?;
    for trial in [enrolment.config, &token_file].map(|path| path.with_added_extension("trial")) {
        write_private(&trial, b"")?;
        let _ = std::fs::remove_file(trial);
    }

    if let Some(fingerprint) = code.fingerprint {
        write_private(&ca_file, fetch_authority(&target, fingerprint).await?.as_bytes())?;
    }
    let request = EnrolmentRequest {
        secret: hex::encode(code.secret),
        site: enrolment.site.into(),
        workstation: before.host().workstation_id,
        previous_token: previous.and_then(|to| to.token().ok().flatten()),
    };
    let response = request_token(&target, &request).await?;
    write_private(&token_file, response.token.as_bytes())?;
    write_private(&key_file, response.pseudonym_key.as_bytes())?;
    Ok((response.name, editor.save()?))
}

fn starting_point(enrolment: &Enrolment<'_>) -> Result<ConfigEditor, Error> {
    let absolute = |path| std::path::absolute(path).map_err(Error::file("find", path));
    let data_dir = enrolment.data_dir.map(absolute).transpose()?;
    if !enrolment.config.exists() {
        return ConfigEditor::new(enrolment.config, enrolment.site, data_dir.as_deref());
    }
    let mut editor = ConfigEditor::read(enrolment.config)?;
    let present = editor.load()?.data_dir();
    if let Some(wanted) = data_dir.filter(|wanted| *wanted != present.0) {
        if present.outbox().exists() {
            return Err(Error::OutboxElsewhere(present.0));
        }
        editor.document["data_dir"] = value(&*wanted.to_string_lossy());
    }
    editor.document["site"] = value(enrolment.site);
    Ok(editor)
}

/// Fetches the store's CA certificate without trusting the server. It is accepted only if it
/// matches the fingerprint in the code.
async fn fetch_authority(target: &HttpTarget, fingerprint: Hash) -> Result<String, Error> {
    let client = target.unverified_client().map_err(Error::UnusableSetting)?;
    let (_, body) =
        exchange(target, client.get(target.route(&format!("authority/{fingerprint}")))).await?;
    match pem::parse(&body) {
        // Encode it again, so that nothing else in the reply becomes trusted.
        Ok(pem) if Hash::of(pem.contents()) == fingerprint => {
            Ok(pem::encode(&pem::Pem::new("CERTIFICATE", pem.into_contents())))
        }
        _ => Err(Error::WrongAuthority { url: target.url.to_string() }),
    }
}

async fn request_token(
    target: &HttpTarget,
    enrolment: &EnrolmentRequest,
) -> Result<EnrolmentResponse, Error> {
    let client = target.client().map_err(Error::UnusableSetting)?;
    let request = client.post(target.route("enroll")).header(CONTENT_TYPE, "application/json");
    let (status, body) =
        exchange(target, request.body(serde_json::json!(enrolment).to_string())).await?;
    let response = serde_json::from_slice(&body).ok().filter(|_| status == StatusCode::OK);
    response.ok_or_else(|| match status {
        StatusCode::UNAUTHORIZED => Error::CodeRefused,
        _ => Error::NoCredential { url: target.url.to_string(), status },
    })
}

async fn exchange(
    target: &HttpTarget,
    request: RequestBuilder,
) -> Result<(StatusCode, Vec<u8>), Error> {
    let unreachable = |error| Error::Connection(target.explain_error(&error));
    let response = request.send().await.map_err(unreachable)?;
    Ok((response.status(), http::body(response, MAX_REPLY_BYTES).await.map_err(unreachable)?))
}
