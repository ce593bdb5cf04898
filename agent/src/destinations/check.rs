//! Contacts a destination for `labtap doctor`, and delivers nothing.

use labtap_common::delivery::{Destination, ExternalTarget, FailureKind};

use super::store_client::{ConnectionCheck, StoreClient};

/// Fails if the destination cannot be reached, or TLS fails.
pub(crate) async fn check_connection(destination: &Destination) -> Result<ConnectionCheck, String> {
    let Some(mut target) = ExternalTarget::new(destination) else {
        return StoreClient::new(destination.clone()).check_connection().await;
    };
    let credential = match target.check_connection().await {
        Ok(()) => destination.token().ok().flatten().map(|_| Ok("accepted".into())),
        Err(failure) if failure.kind == FailureKind::Other => return Err(failure.cause),
        Err(refusal) => Some(Err(refusal.cause)),
    };
    Ok(ConnectionCheck {
        credential,
        skew_seconds: None,
        warnings: destination.http_target().expiry_warnings().collect(),
    })
}
