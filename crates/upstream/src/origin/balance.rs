//! Decides in which order a request tries the servers of a group. It does no I/O.

use ringcdn_config::Balance;
use twox_hash::XxHash3_64;

use super::health::Standing;

/// What is known of one server.
pub(super) struct Candidate {
    pub(super) standing: Standing,
    pub(super) in_flight: usize,
    /// The hash of its URL, which is the same on every node.
    pub(super) seed: u64,
}

/// What sets one request apart from the others.
pub(super) struct Turn<'a> {
    /// Counts the group's requests.
    pub(super) number: usize,
    pub(super) url: &'a str,
    /// At random between 0 and 1.
    pub(super) draw: f64,
}

/// The places of all servers. Those that are down come last, so that they are still tried if no
/// other answers.
pub(super) fn order(balance: Balance, servers: &[Candidate], turn: &Turn<'_>) -> Vec<usize> {
    let hash = |seed| XxHash3_64::oneshot_with_seed(seed, turn.url.as_bytes());
    // With a hash, a URL moves back to a returning server once, and not to and fro.
    let draw = match balance {
        Balance::Hash => hash(0) as f64 / u64::MAX as f64,
        _ => turn.draw,
    };
    let class = |place: &usize| match servers[*place].standing {
        Standing::Up | Standing::DueForTrial => 0,
        Standing::Returning(share) if draw < share => 0,
        Standing::Returning(_) => 1,
        Standing::Down => 2,
    };
    let mut places: Vec<usize> = (0..servers.len()).collect();
    places.sort_by_key(class);
    for equals in places.chunk_by_mut(|a, b| class(a) == class(b)) {
        if matches!(balance, Balance::RoundRobin | Balance::LeastRequests) {
            equals.rotate_left(turn.number % equals.len());
        }
        match balance {
            Balance::LeastRequests => equals.sort_by_key(|place| servers[*place].in_flight),
            Balance::Hash => equals.sort_by_key(|place| hash(servers[*place].seed)),
            _ => {}
        }
    }
    places
}

#[cfg(test)]
mod tests {
    use Standing::{Down, Returning, Up};

    use super::*;

    /// The server that each of 600 requests asks first.
    fn firsts(balance: Balance, servers: [(Standing, usize); 3]) -> Vec<usize> {
        let servers: Vec<Candidate> = (1..)
            .zip(servers)
            .map(|(seed, (standing, in_flight))| Candidate {
                standing,
                in_flight,
                seed,
            })
            .collect();
        let mut rng = fastrand::Rng::with_seed(1);
        let first = |number| {
            let url = &format!("/{number}");
            let order = order(
                balance,
                &servers,
                &Turn {
                    number,
                    url,
                    draw: rng.f64(),
                },
            );
            assert_eq!(order.len(), 3);
            order[0]
        };
        (0..600).map(first).collect()
    }

    fn shares(balance: Balance, servers: [(Standing, usize); 3]) -> [usize; 3] {
        let firsts = firsts(balance, servers);
        [0, 1, 2].map(|place| firsts.iter().filter(|first| **first == place).count())
    }

    #[test]
    fn each_way_spreads_requests_over_the_servers_that_are_up() {
        let all_up = [(Up, 0); 3];
        let one_down = [(Down, 0), (Up, 0), (Up, 0)];
        assert_eq!(shares(Balance::Failover, all_up), [600, 0, 0]);
        assert_eq!(shares(Balance::Failover, one_down), [0, 600, 0]);
        assert_eq!(shares(Balance::RoundRobin, all_up), [200; 3]);
        assert_eq!(shares(Balance::RoundRobin, one_down), [0, 300, 300]);
        assert_eq!(shares(Balance::RoundRobin, [(Down, 0); 3]), [200; 3]);
        assert_eq!(shares(Balance::LeastRequests, all_up), [200; 3]);
        assert_eq!(
            shares(Balance::LeastRequests, [(Down, 0), (Up, 5), (Up, 4)]),
            [0, 0, 600]
        );
        assert!(
            shares(Balance::Hash, all_up)
                .iter()
                .all(|share| *share > 150)
        );
    }

    #[test]
    fn a_hash_moves_only_the_urls_of_a_server_that_is_down() {
        let before = firsts(Balance::Hash, [(Up, 0); 3]);
        let after = firsts(Balance::Hash, [(Up, 0), (Down, 0), (Up, 0)]);
        assert!(
            before
                .iter()
                .zip(&after)
                .all(|(a, b)| *b != 1 && (a == b || *a == 1))
        );
    }

    #[test]
    fn a_returning_server_gets_only_a_part_of_its_share_although_it_is_idle() {
        let servers = [(Returning(0.1), 0), (Up, 3), (Up, 3)];
        for balance in [
            Balance::Failover,
            Balance::RoundRobin,
            Balance::LeastRequests,
            Balance::Hash,
        ] {
            assert!((5..90).contains(&shares(balance, servers)[0]), "{balance}");
        }
    }
}
