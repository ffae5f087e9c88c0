//! Round trips from client networks to regions: gathered at the edges, and weighed at the mappers.

mod gauge;
mod saved;
mod table;

#[cfg(test)]
mod tests;

pub use gauge::Gauge;
pub(crate) use gauge::read_notes;
pub(crate) use table::Measurements;
