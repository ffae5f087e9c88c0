//! The way to a position on the ring, and the fingers that shorten it.

use super::{Address, COPIES, Link, Member, Message, Query, Routing};

#[derive(Clone, Copy)]
pub(in crate::lookup) enum Purpose {
    Join,
    Finger(usize),
}

/// For the node that comes just before `target`.
#[derive(Clone, Copy)]
pub(in crate::lookup) struct Search {
    pub(super) asker: Address,
    pub(super) target: u64,
    pub(super) purpose: Purpose,
}

impl Member {
    /// Of the fingers and `successors`, the one that gets nearest to `target` and stays before it.
    fn closest_before(&self, target: u64, successors: &[Address]) -> Option<Address> {
        let distance = |position: u64| position.wrapping_sub(self.rules.at(self.me));
        let known = self
            .fingers
            .iter()
            .chain(successors)
            .map(|node| (distance(self.rules.at(*node)), *node));
        known
            .filter(|(to, _)| (1..distance(target)).contains(to))
            .max()
            .map(|(_, node)| node)
    }

    /// `step` counts the nodes at or past the object's position. A newcomer there may not have its
    /// copy yet.
    pub(super) fn route(&self, query: Query, link: &mut Link<Message>) {
        if usize::from(query.step) > COPIES {
            return;
        }
        let target = self.rules.object_positions[query.object.0 as usize];
        // The rest of the list is kept for failures.
        let near = if self.rules.routing == Routing::Fingers {
            COPIES
        } else {
            1
        };
        let near = &self.successors[..near.min(self.successors.len())];
        let is_mine = self
            .predecessors
            .first()
            .is_some_and(|it| self.rules.is_on_arc(*it, target, self.me));
        let owner = if query.step > 0 || is_mine {
            near.first()
        } else {
            near.iter()
                .find(|successor| self.rules.is_on_arc(self.me, target, **successor))
        };
        if let Some(owner) = owner {
            link.forward(*owner, query.at_step(query.step + 1));
        } else if let Some(next) = self.closest_before(target, near) {
            link.forward(next, query);
        }
    }

    pub(super) fn search(&self, search: Search, link: &mut Link<Message>) {
        if !self.has_joined {
            return;
        }
        if let Some(next) = self.closest_before(search.target, &self.successors) {
            return link.send(next, Message::Search(search), 1);
        }
        let successors = match search.purpose {
            Purpose::Join if self.successors.is_empty() => vec![self.me],
            Purpose::Join => self.successors.clone(),
            Purpose::Finger(_) => vec![self.successor()],
        };
        let entries = successors.len();
        link.send(
            search.asker,
            Message::Found {
                purpose: search.purpose,
                successors,
            },
            entries,
        );
    }

    /// Nothing once it would point at the successor.
    pub(super) fn finger_target(&self, finger: usize) -> Option<u64> {
        let target = self
            .rules
            .at(self.me)
            .wrapping_add((1u64 << 63).checked_shr(finger as u32)?);
        let is_needed = !self.rules.is_on_arc(self.me, target, self.successor());
        if self.rules.routing == Routing::Fingers && is_needed {
            Some(target)
        } else {
            None
        }
    }

    pub(super) fn fix_a_finger(&mut self, link: &mut Link<Message>) {
        if self.finger_target(self.next_finger).is_none() {
            self.fingers.truncate(std::mem::take(&mut self.next_finger));
        }
        if let Some(target) = self.finger_target(self.next_finger) {
            self.search(
                Search {
                    asker: self.me,
                    target,
                    purpose: Purpose::Finger(self.next_finger),
                },
                link,
            );
            self.next_finger += 1;
        }
    }

    pub(super) fn set_finger(&mut self, finger: usize, node: Address) {
        self.fingers
            .resize(self.fingers.len().max(finger + 1), self.me);
        self.fingers[finger] = node;
    }
}
