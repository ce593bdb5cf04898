//! Prometheus's text format.

use std::fmt::{Display, Write};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

#[derive(Default)]
pub struct Metrics(pub String);

impl Metrics {
    pub fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.many(name, help, [([], value)]);
    }

    /// A name that ends in `_total` is a counter, and any other a gauge.
    pub fn many<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = ([(&'a str, &'a str); N], impl Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP labtap_{name} {help}\n# TYPE labtap_{name} {kind}");
        for (labels, value) in samples {
            let escaped =
                |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            let labels = labels.map(|(key, text)| format!("{key}=\"{}\"", escaped(text))).join(",");
            let labels = if N == 0 { labels } else { format!("{{{labels}}}") };
            let _ = writeln!(self.0, "labtap_{name}{labels} {value}");
        }
    }
}
