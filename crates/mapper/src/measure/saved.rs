//! The measurements as a text file, version 1. After its heading, a line is a network, the order
//! that its measurements have given the regions or `-`, and samples of the form
//! `region:client:microseconds:time`.

use std::fmt::Write;

use super::table::{MAX_NETWORKS, Measurements, Network, Sample};
use crate::choice::network_of;

const HEADING: &str = "ringcdn round trips 1";

impl Measurements {
    pub(crate) fn to_text(&self) -> String {
        let mut text = format!("{HEADING}\n");
        let name = |region: &u16| self.regions[usize::from(*region)].as_str();
        for (network, Network { order, samples, .. }) in &self.networks {
            let order = if order.is_empty() {
                "-".into()
            } else {
                order.iter().map(name).collect::<Vec<_>>().join(",")
            };
            let _ = write!(text, "{network} {order}");
            for Sample {
                region,
                client,
                micros,
                at,
            } in samples
            {
                let _ = write!(text, " {}:{client}:{micros}:{at}", name(region));
            }
            text.push('\n');
        }
        text
    }

    /// A damaged line is left out, and its network is measured again. Nothing if this is not such a
    /// file.
    pub(crate) fn from_text(text: &str) -> Option<Self> {
        let mut measurements = Self::default();
        let mut lines = text.lines();
        lines.next().filter(|heading| *heading == HEADING)?;
        for line in lines.take(MAX_NETWORKS) {
            measurements.read_line(line);
        }
        Some(measurements)
    }

    fn read_line(&mut self, line: &str) -> Option<()> {
        let mut words = line.split(' ');
        let mut known = Network::default();
        let network = words
            .next()?
            .parse::<ipnet::IpNet>()
            .ok()
            .filter(|network| *network == network_of(network.addr()))?;
        known.order = words
            .next()?
            .split(',')
            .filter(|name| *name != "-")
            .map(|name| self.number(name))
            .collect();
        for word in words {
            let [region, client, micros, at] = word.split(':').collect::<Vec<_>>()[..] else {
                return None;
            };
            known.add(Sample {
                client: client.parse().ok()?,
                micros: micros.parse().ok()?,
                at: at.parse().ok()?,
                region: self.number(region),
            });
        }
        self.networks.insert(network, known).map(drop)
    }
}
