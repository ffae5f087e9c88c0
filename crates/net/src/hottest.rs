//! What is asked for most, in fixed space and from a sample that thins as traffic grows.

use std::cell::Cell;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const TRACKED: usize = 128;
const SHOWN: usize = 10;
const HALF_LIFE: Duration = Duration::from_secs(30);
/// After this many samples in one second, a thread takes half as many.
const SAMPLES_PER_STRIDE: u32 = 50;

/// Chooses the events that are counted. Each kind is thinned by itself, so that many hits do not
/// crowd out a few failures.
#[derive(Clone, Copy)]
pub enum Sampler {
    /// For all requests.
    Requests,
    /// For those that went to the origin.
    Misses,
    /// For those that got an error.
    Failures,
}

impl Sampler {
    /// How many events this one stands for, if it is chosen.
    #[inline]
    pub fn weight(self, now: Instant) -> Option<f64> {
        thread_local! {
            /// When this thread's second began, and its samples in it.
            static SECONDS: [Cell<Option<(Instant, u32)>>; 3] = const { [const { Cell::new(None) }; 3] };
        }
        SECONDS.with(|seconds| {
            let second = &seconds[self as usize];
            let (began, samples) = second
                .get()
                .filter(|(began, _)| now - *began < Duration::from_secs(1))
                .unwrap_or((now, 0));
            let stride = 1u32 << (samples / SAMPLES_PER_STRIDE).min(20);
            if fastrand::u32(..) & (stride - 1) != 0 {
                return None;
            }
            second.set(Some((began, samples + 1)));
            Some(stride.into())
        })
    }
}

/// The Space-Saving scheme: a new key takes the place of the least, and inherits its count as
/// doubt.
pub struct Hottest<K>(Mutex<Table<K>>);

struct Table<K> {
    entries: Vec<Entry<K>>,
    room: usize,
    half_life: Duration,
    faded_at: Instant,
}

struct Entry<K> {
    key: K,
    count: f64,
    doubt: f64,
}

impl<K> Default for Hottest<K> {
    fn default() -> Self {
        Self::new(TRACKED, HALF_LIFE)
    }
}

impl<K> Hottest<K> {
    /// It has `room` for that many keys, and an event counts half as much after `half_life`.
    #[doc(hidden)]
    pub fn new(room: usize, half_life: Duration) -> Self {
        Self(Mutex::new(Table {
            entries: Vec::new(),
            room,
            half_life,
            faded_at: Instant::now(),
        }))
    }
}

impl<K: Clone + PartialEq> Hottest<K> {
    /// Counts one request. `key` is called only for those that are sampled.
    pub fn note(&self, now: Instant, key: impl FnOnce() -> K) {
        if let Some(weight) = Sampler::Requests.weight(now) {
            self.add(now, key(), weight);
        }
    }

    /// Counts an event that a [`Sampler`] has chosen.
    #[doc(hidden)]
    pub fn add(&self, now: Instant, key: K, weight: f64) {
        self.0.lock().add(now, key, weight);
    }

    /// Each with an estimate of its count, in which a request counts half as much with every half-life
    /// that passes. That is 30 s by default.
    pub fn top(&self, now: Instant) -> Vec<(K, f64)> {
        let mut table = self.0.lock();
        table.fade(now);
        let counted = table
            .entries
            .iter()
            .map(|entry| (entry.key.clone(), entry.count - entry.doubt));
        let mut top: Vec<(K, f64)> = counted.filter(|(_, count)| *count >= 0.25).collect();
        top.sort_by(|a, b| b.1.total_cmp(&a.1));
        top.truncate(SHOWN);
        top
    }
}

impl<K: PartialEq> Table<K> {
    fn add(&mut self, now: Instant, key: K, weight: f64) {
        self.fade(now);
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.key == key) {
            entry.count += weight;
        } else if self.entries.len() < self.room {
            self.entries.push(Entry {
                key,
                count: weight,
                doubt: 0.0,
            });
        } else if let Some(least) = self
            .entries
            .iter_mut()
            .min_by(|a, b| a.count.total_cmp(&b.count))
        {
            *least = Entry {
                key,
                count: least.count + weight,
                doubt: least.count,
            };
        }
    }

    fn fade(&mut self, now: Instant) {
        if now - self.faded_at >= Duration::from_secs(1) {
            let factor = 0.5f64.powf(
                (now - std::mem::replace(&mut self.faded_at, now)).div_duration_f64(self.half_life),
            );
            self.entries.iter_mut().for_each(|entry| {
                (entry.count, entry.doubt) = (entry.count * factor, entry.doubt * factor)
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stands_out_of_a_flood_of_others_and_fades() {
        fastrand::seed(1);
        let hottest = Hottest::default();
        let start = Instant::now();
        for n in 0..200_000u32 {
            hottest.note(start + Duration::from_micros(20) * n, || {
                if n % 5 == 0 { 0 } else { n }
            });
        }
        let top = hottest.top(start + Duration::from_secs(4));
        assert!(
            top[0].0 == 0 && (28_000.0..48_000.0).contains(&top[0].1),
            "{top:?}"
        );
        assert!(
            top[1].1 < top[0].1 / 10.0 && hottest.top(start + Duration::from_secs(600)).is_empty()
        );
    }
}
