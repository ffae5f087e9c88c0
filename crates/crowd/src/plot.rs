//! Plots over time.

use ringcdn_page::{Axis, Figure};

pub(crate) struct Series {
    pub(crate) name: &'static str,
    /// Gives it its colour.
    pub(crate) class: &'static str,
    pub(crate) values: Vec<Option<f64>>,
}

pub(crate) struct Plot<'a> {
    pub(crate) title: &'static str,
    pub(crate) series: Vec<Series>,
    /// As bars on top of each other, and otherwise as lines.
    pub(crate) is_stacked: bool,
    pub(crate) seconds_per_value: f64,
    pub(crate) label: fn(f64) -> String,
    /// The nodes that were killed, and when.
    pub(crate) events: &'a [(String, f64)],
}

impl Plot<'_> {
    pub(crate) fn figure(&self) -> Figure {
        let count = self
            .series
            .iter()
            .map(|series| series.values.len())
            .max()
            .unwrap_or(0)
            .max(1);
        let column = |at: usize| {
            self.series
                .iter()
                .filter_map(move |series| *series.values.get(at)?)
        };
        let height = |at| {
            if self.is_stacked {
                column(at).sum()
            } else {
                column(at).fold(0.0, f64::max)
            }
        };
        let second = |at: usize| at as f64 * self.seconds_per_value;
        let time = Axis::up_to(second(count), |tick| {
            format!("{} s", (tick * 1000.0).round() / 1000.0)
        });
        let most = (0..count).map(height).fold(1.0, f64::max);
        let mut figure = Figure::new(self.title, 210.0, time, Axis::around(0.0, most, self.label));

        let mut floors = vec![0.0; count];
        for series in &self.series {
            figure.key(series.class, series.name);
            let values = series
                .values
                .iter()
                .enumerate()
                .filter_map(|(at, value)| Some((at, (*value)?)));
            if self.is_stacked {
                let bar = |(at, value): (usize, f64)| {
                    floors[at] += value;
                    [
                        (second(at), floors[at] - value),
                        (second(at + 1), floors[at]),
                    ]
                };
                figure.bars(
                    series.class,
                    values.filter(|(_, value)| *value > 0.0).map(bar),
                );
            } else {
                figure.line(
                    series.class,
                    values.map(|(at, value)| (second(at) + second(1) / 2.0, value)),
                );
            }
        }
        self.events
            .iter()
            .for_each(|(name, second)| figure.event(*second, &format!("{name} killed")));
        figure
    }
}
