//! Keeps each object on its owner and on the nodes that follow it.
//!
//! Whenever its neighbours or its objects change, a node gives each neighbour what that one should
//! have.

use std::collections::BTreeSet;

use super::{Address, COPIES, Link, Member, Message, Object};

/// What is no longer a node's to keep is dropped once nothing around it has changed for so many
/// rounds.
const CALM_ROUNDS: u32 = 8;

#[derive(Default)]
pub(super) struct Copies {
    pub(super) objects: BTreeSet<Object>,
    has_grown: bool,
    /// The successor and the predecessors when copies were last given.
    neighbours: Vec<Address>,
    calm_rounds: u32,
}

impl Copies {
    pub(super) fn add(&mut self, objects: &[Object]) {
        objects
            .iter()
            .for_each(|object| self.has_grown |= self.objects.insert(*object));
    }
}

impl Member {
    /// The objects that are, or are not, owned by this node and the `back` nodes before it.
    fn within(&self, back: usize, is_within: bool) -> Vec<Object> {
        let on_arc = |object: &Object, after: &Address| {
            self.rules.is_on_arc(
                *after,
                self.rules.object_positions[object.0 as usize],
                self.me,
            )
        };
        let after = self.predecessors.get(back);
        let objects = self.copies.objects.iter().copied();
        objects
            .filter(|object| after.is_none_or(|after| on_arc(object, after)) == is_within)
            .collect()
    }

    pub(super) fn spread_copies(&mut self, link: &mut Link<Message>) {
        let successor = self.successors.first().copied();
        let predecessor = self.predecessors.first().copied();
        let neighbours = successor.iter().chain(&self.predecessors);
        if self.copies.has_grown || !neighbours.clone().eq(&self.copies.neighbours) {
            self.copies.neighbours = neighbours.copied().collect();
            self.copies.has_grown = false;
            self.copies.calm_rounds = 0;
            // In a ring so small that every node has everything, the way forward comes round.
            let back = if self.predecessors.len() < COPIES {
                COPIES
            } else {
                COPIES - 2
            };
            for (to, objects) in [
                (successor, self.within(back, true)),
                (predecessor, self.within(0, false)),
            ] {
                let entries = objects.len();
                if let Some(to) = to
                    && entries > 0
                {
                    link.send(to, Message::Copies(objects), entries);
                }
            }
        }
        self.copies.calm_rounds += 1;
        if self.copies.calm_rounds == CALM_ROUNDS {
            self.copies.objects = self.within(COPIES - 1, true).into_iter().collect();
        }
    }
}
