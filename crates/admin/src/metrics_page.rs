//! Collects samples, and has `prometheus-client` write them in Prometheus's text format.

use std::fmt::{self, Display};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use ringcdn_proxy::Latency;

pub(crate) type Labels = Vec<(&'static str, String)>;

pub(crate) fn labels<const N: usize>(pairs: [(&'static str, &dyn Display); N]) -> Labels {
    pairs.map(|(name, value)| (name, value.to_string())).into()
}

/// The value of a sample. A whole number is written without a fraction.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Number {
    Whole(i64),
    Fraction(f64),
}

impl From<f64> for Number {
    fn from(number: f64) -> Self {
        if number.fract() == 0.0 {
            Self::Whole(number as i64)
        } else {
            Self::Fraction(number)
        }
    }
}

macro_rules! whole_numbers {
    ($($kind:ty),+) => {
        $(impl From<$kind> for Number {
            fn from(number: $kind) -> Self {
                Self::Whole(number as i64)
            }
        })+
    };
}
whole_numbers!(u8, i32, i64, u64, usize);

#[derive(Debug)]
enum Samples {
    Numbers(Vec<(Labels, Number)>),
    Histogram(Latency),
}

#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    samples: Samples,
}

#[derive(Debug, Default)]
pub(crate) struct Page(Vec<Family>);

impl Page {
    /// A name that ends in `_total` is a counter's.
    pub(crate) fn family(
        &mut self,
        name: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, impl Into<Number>)>,
    ) {
        let samples = samples.into_iter().map(|(labels, it)| (labels, it.into()));
        let samples = Samples::Numbers(samples.collect());
        self.0.push(Family {
            name,
            help,
            samples,
        });
    }

    /// A family with one label.
    pub(crate) fn by(
        &mut self,
        label: &'static str,
        name: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = (impl Display, impl Into<Number>)>,
    ) {
        let samples = samples
            .into_iter()
            .map(|(word, it)| (labels([(label, &word)]), it));
        self.family(name, help, samples);
    }

    pub(crate) fn one(&mut self, name: &'static str, help: &'static str, value: impl Into<Number>) {
        self.family(name, help, [(Labels::new(), value)]);
    }

    pub(crate) fn histogram(&mut self, name: &'static str, help: &'static str, latency: &Latency) {
        let samples = Samples::Histogram(latency.clone());
        self.0.push(Family {
            name,
            help,
            samples,
        });
    }

    pub(crate) fn into_text(self) -> String {
        let mut registry = Registry::with_prefix("ringcdn");
        registry.register_collector(Box::new(self));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
        text
    }
}

impl Collector for Page {
    fn encode(&self, mut page: DescriptorEncoder<'_>) -> fmt::Result {
        for Family {
            name,
            help,
            samples,
        } in &self.0
        {
            let (name, kind) = match (samples, name.strip_suffix("_total")) {
                (Samples::Histogram(_), _) => (*name, MetricType::Histogram),
                (_, Some(name)) => (name, MetricType::Counter),
                (_, None) => (*name, MetricType::Gauge),
            };
            let mut family = page.encode_descriptor(name, help, None, kind)?;
            match samples {
                Samples::Histogram(latency) => encode_histogram(&mut family, latency)?,
                Samples::Numbers(numbers) => {
                    for (labels, number) in numbers {
                        encode_number(&mut family.encode_family(labels)?, kind, *number)?;
                    }
                }
            }
        }
        Ok(())
    }
}

fn encode_number(sample: &mut MetricEncoder<'_>, kind: MetricType, number: Number) -> fmt::Result {
    match (kind, number) {
        (MetricType::Counter, Number::Whole(count)) => {
            sample.encode_counter::<NoLabelSet, _, u64>(&(count as u64), None)
        }
        (_, Number::Whole(number)) => sample.encode_gauge(&number),
        (_, Number::Fraction(number)) => sample.encode_gauge(&number),
    }
}

fn encode_histogram(family: &mut MetricEncoder<'_>, latency: &Latency) -> fmt::Result {
    let bounds = latency.bounds.iter().copied().chain([f64::INFINITY]);
    let buckets: Vec<(f64, u64)> = bounds.zip(latency.counts.iter().copied()).collect();
    let count = latency.counts.iter().sum();
    family.encode_histogram::<NoLabelSet>(latency.sum, count, &buckets, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_escaped_and_released_series_keep_their_text() {
        let mut page = Page::default();
        page.by("origin", "up", "Up.", [("a\"b\\c\nd", 1)]);
        page.one("requests_total", "Requests.", 7);
        let mut latency = Latency::default();
        latency.bounds = vec![0.0001, 1.0];
        latency.counts = vec![1, 2, 3];
        page.histogram("wait_seconds", "Waits.", &latency);
        let text = page.into_text();
        for line in [
            r#"ringcdn_up{origin="a\"b\\c\nd"} 1"#,
            "# TYPE ringcdn_requests_total counter",
            "ringcdn_requests_total 7",
            r#"ringcdn_wait_seconds_bucket{le="0.0001"} 1"#,
            r#"ringcdn_wait_seconds_bucket{le="1"} 3"#,
            r#"ringcdn_wait_seconds_bucket{le="+Inf"} 6"#,
        ] {
            assert!(text.lines().any(|it| it == line), "{line} in\n{text}");
        }
    }
}
