//! Posts each anomaly to the webhook, in order and at least once.

use std::time::Duration;

use labtap_common::delivery::{Deliverer, DeliveryFailure};
use labtap_common::files::text_file;
use labtap_common::net::http;
use labtap_common::net::http::{HttpTarget, unusable};
use labtap_protocols::audit::Draft;

use super::StateRecorder;
use super::forwarder::POLL_INTERVAL;
use crate::database::{Sql, params};
use crate::error::Error;
use crate::handle::settings;
use crate::monitoring::anomalies;
use crate::monitoring::anomalies::StoredAnomaly;

/// The note that holds the number of the last anomaly that was posted.
const POSTED_NOTE: &str = "webhook.posted";

pub(super) struct Webhook {
    pub(super) settings: settings::WebhookSettings,
    pub(super) recorder: StateRecorder,
}

/// How many anomalies are not posted yet, and when the oldest of them was detected.
pub(super) fn backlog(sql: &mut dyn Sql) -> Result<(u64, Option<i64>), Error> {
    let posted = posted(sql)?;
    let found = sql.one(
        "SELECT count(*), min(detected) FROM anomalies WHERE number > ?1",
        params![posted],
        |row| Ok((row.integer(0)?.cast_unsigned(), row.integer(1).ok())),
    );
    found.map(Option::unwrap_or_default)
}

impl Webhook {
    async fn post(&self, anomaly: &StoredAnomaly) -> Result<(), DeliveryFailure> {
        let settings::WebhookSettings { url, token_file, ca_file, proxy, .. } =
            self.settings.clone();
        let ca_file = ca_file.as_deref().map(Into::into);
        let proxy = proxy.map(|proxy| proxy.0);
        let target =
            HttpTarget { ca_file, proxy, ..HttpTarget::plain(url.0, Duration::from_secs(30)) };
        let mut request =
            target.client()?.post(target.url.0.clone()).header("content-type", "application/json");
        if let Some(path) = token_file.as_deref() {
            request = request
                .bearer_auth(text_file::read_secret(path).map_err(unusable("token_file", path))?);
        }
        let StoredAnomaly { kind, subject, detail, .. } = anomaly;
        let mut body = serde_json::json!(anomaly);
        // Chat services display `text`, and treat angle brackets in it as links and mentions.
        body["text"] = format!("labtap: {}: {subject}: {detail}", kind.replace('_', " "))
            .replace('<', "‹")
            .replace('>', "›")
            .into();
        // Leave the path out of error messages, because it is often the webhook's secret.
        let mut shown = target.clone();
        shown.url.0.set_path("");
        let response = request
            .body(body.to_string())
            .send()
            .await
            .map_err(|error| DeliveryFailure::new(shown.explain_error(&error)))?;
        match response.status() {
            status if status.is_success() => Ok(()),
            status => Err(DeliveryFailure {
                retry_after: http::retry_after(&response),
                ..DeliveryFailure::new(format!("HTTP {status}"))
            }),
        }
    }
}

impl Deliverer for Webhook {
    async fn send_next(&mut self) -> Result<Option<Duration>, DeliveryFailure> {
        let next = self
            .recorder
            .read(|sql, _| posted(sql).and_then(|posted| anomalies::next_after(sql, posted)));
        let Some(anomaly) = next.await? else { return Ok(None) };
        self.post(&anomaly).await?;
        self.recorder
            .store
            .run_blocking(move |store| {
                store.database.write(|sql| sql.set_note(POSTED_NOTE, &anomaly.id))
            })
            .await?;
        Ok(Some(Duration::ZERO))
    }

    async fn wait_for_events(&mut self) {
        tokio::time::sleep(POLL_INTERVAL).await;
    }

    async fn report(&mut self, failure: Option<&DeliveryFailure>, event: Option<Draft>) {
        self.recorder.report(failure, event).await;
    }
}

fn posted(sql: &mut dyn Sql) -> Result<i64, Error> {
    sql.note(POSTED_NOTE).map(Option::unwrap_or_default)
}
