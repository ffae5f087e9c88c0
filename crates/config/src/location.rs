//! A place on the globe.

use std::time::Duration;

/// A place on Earth, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location {
    pub(crate) latitude: f64,
    pub(crate) longitude: f64,
}

impl Location {
    /// Nothing if that is not a place on Earth.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        if latitude.abs() <= 90.0 && longitude.abs() <= 180.0 {
            Some(Self {
                latitude,
                longitude,
            })
        } else {
            None
        }
    }

    /// The great-circle distance.
    pub fn kilometres_to(self, other: Self) -> f64 {
        const EARTH_RADIUS: f64 = 6371.0;
        let a = self.latitude.to_radians();
        let b = other.latitude.to_radians();
        let apart = (self.longitude - other.longitude).to_radians();
        EARTH_RADIUS
            * (a.sin() * b.sin() + a.cos() * b.cos() * apart.cos())
                .clamp(-1.0, 1.0)
                .acos()
    }

    /// A typical round trip: light in fibre goes 100 km and back in a millisecond, and routes are
    /// some 30% longer than the great circle.
    pub fn round_trip_to(self, other: Self) -> Duration {
        Duration::from_millis((self.kilometres_to(other) / 100.0 * 1.3).round() as u64)
    }
}
