//! Two axes and what is drawn between them, as inline SVG.

use std::fmt::{self, Write};

use crate::Text;

const WIDTH: f64 = 520.0;
const LEFT: f64 = 62.0;
const TOP: f64 = 14.0;
const RIGHT: f64 = WIDTH - 20.0;
const BELOW: f64 = 24.0;

/// One axis of a figure.
pub struct Axis {
    from: f64,
    to: f64,
    is_logarithmic: bool,
    ticks: Vec<f64>,
    label: fn(f64) -> String,
}

/// 1, 2 or 5 times a power of ten, such that some four such steps span `length`.
fn step(length: f64) -> f64 {
    let rough = length.max(1e-3) / 4.0;
    let power = 10f64.powf(rough.log10().floor());
    [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|step| *step >= rough)
        .unwrap_or(power * 10.0)
}

impl Axis {
    /// From zero to exactly `to`.
    pub fn up_to(to: f64, label: fn(f64) -> String) -> Self {
        let ticks = (0..)
            .map(|n| f64::from(n) * step(to * 0.7))
            .take_while(|tick| *tick <= to * 1.001);
        Self {
            from: 0.0,
            to,
            is_logarithmic: false,
            ticks: ticks.collect(),
            label,
        }
    }

    /// Between the round numbers on either side.
    pub fn around(least: f64, most: f64, label: fn(f64) -> String) -> Self {
        let step = step(most - least);
        let first = (least / step).floor();
        let last = (most / step).ceil().max(first + 1.0);
        let ticks = (first as i64..=last as i64)
            .map(|n| n as f64 * step)
            .collect();
        Self {
            from: first * step,
            to: last * step,
            is_logarithmic: false,
            ticks,
            label,
        }
    }

    /// Both ends are above zero.
    pub fn logarithmic(least: f64, most: f64, label: fn(f64) -> String) -> Self {
        let from = least / 1.15;
        let to = most * 1.15;
        let factors: &[f64] = if to / from > 150.0 {
            &[1.0]
        } else {
            &[1.0, 2.0, 5.0]
        };
        let powers =
            (from.log10().floor() as i32..=to.log10() as i32).map(|exponent| 10f64.powi(exponent));
        let ticks = powers.flat_map(|power| factors.iter().map(move |factor| factor * power));
        let mut ticks: Vec<f64> = ticks.filter(|tick| (from..=to).contains(tick)).collect();
        if ticks.len() < 2 {
            ticks = vec![least, most];
        }
        Self {
            from,
            to,
            is_logarithmic: true,
            ticks,
            label,
        }
    }

    fn fraction(&self, value: f64) -> f64 {
        let scale = |value: f64| {
            if self.is_logarithmic {
                value.ln()
            } else {
                value
            }
        };
        (scale(value.clamp(self.from, self.to)) - scale(self.from))
            / (scale(self.to) - scale(self.from))
    }
}

/// Each thing that is drawn has a class of `page.css`, which gives it its colour.
pub struct Figure {
    title: String,
    height: f64,
    x: Axis,
    y: Axis,
    legend: String,
    drawn: String,
}

impl Figure {
    /// An empty figure.
    pub fn new(title: &str, height: f64, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            height,
            x,
            y,
            legend: String::new(),
            drawn: String::new(),
        }
    }

    fn place(&self, x: f64, y: f64) -> (f64, f64) {
        let bottom = self.height - BELOW;
        (
            LEFT + self.x.fraction(x) * (RIGHT - LEFT),
            bottom - self.y.fraction(y) * (bottom - TOP),
        )
    }

    fn path(&mut self, class: &str, path: &str) {
        let _ = write!(self.drawn, "<path class=\"{class}\" d=\"{path}\"/>");
    }

    /// Adds an entry to the legend, for the CSS class `class`.
    pub fn key(&mut self, class: &str, name: &str) {
        let _ = write!(
            self.legend,
            "<span class=\"key {class}\">{}</span>",
            Text(name)
        );
    }

    /// Draws a line through these points.
    pub fn line(&mut self, class: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let points = points.into_iter().map(|(x, y)| self.place(x, y)).zip(0..);
        let piece = |((x, y), n): ((f64, f64), u32)| {
            format!("{}{x:.1} {y:.1}h0", if n == 0 { 'M' } else { 'L' })
        };
        self.path(
            &format!("line {class}"),
            &points.map(piece).collect::<String>(),
        );
    }

    /// Draws a dot at each point.
    pub fn dots(&mut self, class: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let points = points.into_iter().map(|(x, y)| self.place(x, y));
        let path: String = points.map(|(x, y)| format!("M{x:.1} {y:.1}h0")).collect();
        self.path(&format!("line dots {class}"), &path);
    }

    /// Each is given by its lower left and upper right corners.
    pub fn bars(&mut self, class: &str, bars: impl IntoIterator<Item = [(f64, f64); 2]>) {
        let bar = |corners: [(f64, f64); 2]| {
            let [(left, bottom), (right, top)] = corners.map(|(x, y)| self.place(x, y));
            format!(
                "M{left:.1} {bottom:.1}V{top:.1}H{:.1}V{bottom:.1}Z",
                right - 0.6
            )
        };
        self.path(
            &format!("bars {class}"),
            &bars.into_iter().map(bar).collect::<String>(),
        );
    }

    /// A named upright line.
    pub fn event(&mut self, x: f64, name: &str) {
        let (x, bottom) = self.place(x, self.y.from);
        self.path("event", &format!("M{x:.1} {TOP}V{bottom}"));
        let _ = write!(
            self.drawn,
            "<text x=\"{x:.1}\" y=\"10\" text-anchor=\"middle\">{}</text>",
            Text(name)
        );
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = Text(&self.title);
        let legend = &self.legend;
        let height = self.height;
        write!(f, "<figure><figcaption><b>{title}</b>{legend}</figcaption>")?;
        write!(
            f,
            "<svg viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" aria-label=\"{title}\">"
        )?;
        for tick in &self.y.ticks {
            let (_, y) = self.place(self.x.from, *tick);
            let label = (self.y.label)(*tick);
            write!(f, "<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/>")?;
            write!(
                f,
                "<text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{label}</text>",
                LEFT - 6.0,
                y + 4.0
            )?;
        }
        for tick in &self.x.ticks {
            let (x, _) = self.place(*tick, self.y.from);
            let label = (self.x.label)(*tick);
            write!(
                f,
                "<text x=\"{x:.1}\" y=\"{}\" text-anchor=\"middle\">{label}</text>",
                height - 6.0
            )?;
        }
        write!(f, "{}</svg></figure>", self.drawn)
    }
}
