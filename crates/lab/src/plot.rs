//! Measurements against the number of nodes, with the theory drawn beside them.

use ringcdn_page::{Axis, Figure, number};

use crate::report::figure;

/// Classes of the page's style sheet.
pub(crate) const COLOURS: [&str; 7] = ["edge", "origin", "core", "pink", "lime", "violet", "grey"];
const CURVE_POINTS: i32 = 48;

type Points = Vec<(f64, f64)>;

#[derive(Clone, Copy)]
pub(crate) enum Scale {
    Linear,
    Logarithmic,
    Fraction,
    SmallFraction,
}

struct Curve<'a> {
    name: String,
    colour: &'static str,
    value_at: Box<dyn Fn(f64) -> f64 + 'a>,
}

pub(crate) struct Plot<'a> {
    title: &'static str,
    scale: Scale,
    measured: Vec<(String, &'static str, Points)>,
    theories: Vec<Curve<'a>>,
}

fn bounds(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    values
        .map(|value| (value, value))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

fn tick(value: f64) -> String {
    match value {
        ..1000.0 => ((value * 1e4).round() / 1e4).to_string(),
        _ => figure(value),
    }
}

impl<'a> Plot<'a> {
    pub(crate) fn new(title: &'static str, scale: Scale) -> Self {
        Self {
            title,
            scale,
            measured: Vec::new(),
            theories: Vec::new(),
        }
    }

    /// A logarithmic scale has no place for zero, which is left out.
    fn shows(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || matches!(self.scale, Scale::Linear | Scale::Fraction))
    }

    pub(crate) fn measured(
        &mut self,
        name: &str,
        colour: &'static str,
        values: impl Iterator<Item = (usize, f64)>,
    ) {
        let points = values
            .filter(|(_, value)| self.shows(*value))
            .map(|(nodes, value)| (nodes as f64, value));
        let mut points: Points = points.collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        if !points.is_empty() {
            self.measured.push((name.into(), colour, points));
        }
    }

    pub(crate) fn theory(
        mut self,
        name: &str,
        colour: &'static str,
        value_at: impl Fn(f64) -> f64 + 'a,
    ) -> Self {
        self.theories.push(Curve {
            name: name.into(),
            colour,
            value_at: Box::new(value_at),
        });
        self
    }

    /// Nothing if nothing was measured.
    pub(crate) fn figure(&self) -> Option<Figure> {
        let measured = || self.measured.iter().flat_map(|(_, _, points)| points);
        let (fewest, most) = match bounds(measured().map(|(nodes, _)| *nodes))? {
            (only, same) if only == same => ((only / 4.0).max(1.0), only * 4.0),
            range => range,
        };
        let curve = |theory: &Curve<'_>| -> Points {
            let nodes = (0..=CURVE_POINTS)
                .map(|n| fewest * (most / fewest).powf(f64::from(n) / f64::from(CURVE_POINTS)));
            nodes
                .map(|nodes| (nodes, (theory.value_at)(nodes)))
                .filter(|(_, value)| self.shows(*value))
                .collect()
        };
        let curves: Vec<Points> = self.theories.iter().map(curve).collect();
        let (low, high) = bounds(
            measured()
                .chain(curves.iter().flatten())
                .map(|(_, value)| *value),
        )?;
        let percent = |fraction: f64| tick(fraction * 100.0) + "%";
        let y = match self.scale {
            Scale::Linear => Axis::around(low, high, tick),
            Scale::Logarithmic => Axis::logarithmic(low, high, tick),
            Scale::Fraction => Axis::around(low.min(0.98), high, percent),
            Scale::SmallFraction => Axis::logarithmic(low, high, percent),
        };
        let x = Axis::logarithmic(fewest, most, |nodes| number(nodes.round() as u64));
        let mut figure = Figure::new(
            &format!("{}, by the number of nodes", self.title),
            260.0,
            x,
            y,
        );
        for (name, colour, points) in &self.measured {
            figure.key(colour, name);
            figure.line(colour, points.iter().copied());
            figure.dots(colour, points.iter().copied());
        }
        for (theory, points) in self.theories.iter().zip(curves) {
            let class = format!("theory {}", theory.colour);
            if !theory.name.is_empty() {
                figure.key(&class, &theory.name);
            }
            figure.line(&class, points);
        }
        Some(figure)
    }
}
