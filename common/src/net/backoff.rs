use std::time::Duration;

const FIRST_WAIT: Duration = Duration::from_millis(200);

/// Retry delays that double up to a cap. They have jitter, so that many agents do not retry at the
/// same time.
pub struct Backoff {
    next: Duration,
    cap: Duration,
}

impl Backoff {
    pub fn up_to(cap: Duration) -> Self {
        Self { next: FIRST_WAIT, cap }
    }

    pub fn wait(&mut self) -> Duration {
        let wait = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = (self.next * 2).min(self.cap);
        wait
    }

    pub fn reset(&mut self) {
        self.next = FIRST_WAIT;
    }
}
