//! The measured round trip from a network's clients to a region.

pub(crate) const MIN_CLIENTS: usize = 2;
/// A clear gain is both of these.
pub(crate) const GAIN_MICROS: u32 = 5000;
const GAIN_SHARE: f64 = 0.2;

/// The two medians of a network's clients for one region. They differ where the count is even.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Figure {
    pub(crate) low: u32,
    pub(crate) high: u32,
    pub(crate) clients: usize,
}

impl Figure {
    pub(crate) fn millis(self) -> f64 {
        (f64::from(self.low) + f64::from(self.high)) / 2000.0
    }

    /// A client can only lengthen its own round trip, which moves no lower median. So none can
    /// bring a switch about by itself.
    pub(crate) fn clearly_beats(self, other: Self) -> bool {
        self.clients.min(other.clients) >= MIN_CLIENTS && is_clear_gain(other.low, self.high)
    }
}

pub(crate) fn is_clear_gain(from: u32, to: u32) -> bool {
    from.saturating_sub(to) >= GAIN_MICROS.max((f64::from(from) * GAIN_SHARE) as u32)
}
