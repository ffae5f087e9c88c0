//! A seeded property test: several users, in front of an origin that gives each URL random cache
//! headers, statuses, validators, codings and failures.
//!
//! Two things must hold. A body is made for the one who gets it, or is the one that strangers get,
//! or the origin has allowed sharing it. And every byte is the origin's, in a coding that the
//! client accepts.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use futures_util::future::join_all;

use crate::harness::*;

const SEEDS: Range<u64> = 0..4;
const URLS: usize = 60;
const ROUNDS: usize = 5;
/// The header by which each user signs in. The first is the stranger.
const USERS: [Option<(&str, &str)>; 7] = [
    None,
    Some(("cookie", "sid=1")),
    Some(("cookie", "sid=2")),
    Some(("x-api-key", "3")),
    Some(("x-api-key", "4")),
    Some(("authorization", "Bearer 5")),
    Some(("badge", "6")),
];
const RULES: &str = "rule = [{ path = '/default', default_ttl = '1h', not_found_ttl = '1h' }, \
    { path = '/forced', force_ttl = '1h' }]";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Access {
    SameForAll,
    MadeForEach,
    /// Made for each member. A stranger gets this status.
    MembersOnly(u16),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Validators {
    None,
    /// These two are the same for every user.
    Date,
    WeakEtag,
    StrongEtag,
    StrongEtagAndDate,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Coding {
    Never,
    /// With its own ETag and `Vary`, and ranges of the compressed bytes.
    Properly,
    /// With a weak ETag, and no `Vary` or ranges.
    LikeNginx,
    /// Under the plain file's ETag, and a range is compressed by itself.
    LikeStarlette,
}

#[derive(Clone, Debug)]
struct Resource {
    url: String,
    access: Access,
    status: u16,
    cache_control: &'static str,
    is_stale_on_arrival: bool,
    validators: Validators,
    coding: Coding,
    takes_ranges: bool,
    length: u64,
    /// Decides which requests fail, if any do.
    failures: Option<u64>,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Resource {
    fn random(random: &mut Rng, number: usize) -> Self {
        use {Access::*, Coding::*, Validators as V};
        let directives = [
            "",
            "",
            "",
            "",
            "no-cache",
            "max-age=0",
            "no-cache, must-revalidate, max-age=0",
            "private, max-age=600",
            "no-store",
            "max-age=600",
            "public, max-age=600",
            "max-age=600, stale-while-revalidate=600",
        ];
        Self {
            url: format!(
                "/{}/{number}",
                pick(random, &["plain", "default", "forced"])
            ),
            access: pick(
                random,
                &[
                    SameForAll,
                    MadeForEach,
                    MadeForEach,
                    MembersOnly(403),
                    MembersOnly(404),
                ],
            ),
            status: pick(random, &[200, 200, 200, 200, 200, 203, 301, 302, 404, 410]),
            cache_control: pick(random, &directives),
            is_stale_on_arrival: random.u8(..4) == 0,
            validators: pick(
                random,
                &[
                    V::None,
                    V::Date,
                    V::WeakEtag,
                    V::StrongEtag,
                    V::StrongEtagAndDate,
                ],
            ),
            coding: pick(random, &[Never, Never, Properly, LikeNginx, LikeStarlette]),
            takes_ranges: random.bool(),
            length: pick(random, &[300, 300, 300, 5000, 100 * KIB, 2 * MIB + 7]),
            failures: (random.u8(..3) == 0).then(|| random.u64(..)),
        }
    }

    /// Whether the origin has said that one user's response may be given to another.
    fn may_be_shared(&self, made_for: usize) -> bool {
        let needs_public = USERS[made_for].is_some_and(|(name, _)| name == "authorization");
        let has_lifetime =
            self.cache_control.contains("max-age=600") && !self.cache_control.contains("private");
        // The rule's hour is longer than what the origin gave.
        let is_forced = self.url.starts_with("/forced") && matches!(self.status, 200 | 203 | 301);
        has_lifetime && !is_forced && (!needs_public || self.cache_control.contains("public"))
    }

    /// Whether the origin shares one user's first slice, and then has no such file for the next
    /// user.
    fn contradicts_itself(&self) -> bool {
        self.access != Access::SameForAll && self.may_be_shared(1)
    }

    /// The seed and the length of a body. Other noise stands for the compressed bytes.
    fn body(&self, made_for: usize, is_compressed: bool) -> (u64, u64) {
        if is_compressed {
            (100 + made_for as u64, self.length * 2 / 3)
        } else {
            (made_for as u64, self.length)
        }
    }

    fn reply(&self, seen: &Seen) -> Reply {
        let is_signed_in = |user: &Option<(&str, &str)>| {
            user.is_some_and(|(name, value)| seen.header(name) == Some(value))
        };
        let user = USERS.iter().position(is_signed_in).unwrap_or(0);
        let failure = self
            .failures
            .map(|seed| Rng::with_seed(seed ^ seen.earlier as u64).u8(..16));
        let error = |status| Reply::status(status, &format!("error for {user}"));
        match (failure, self.access) {
            (Some(0), _) => return error(500),
            (Some(1), _) => return error(503),
            (Some(2), _) => return error(429).cache_control("private"),
            (Some(3), _) => return Reply::hang_up(),
            (_, Access::MembersOnly(status)) if user == 0 => return error(status),
            _ => {}
        }
        let made_for = if self.access == Access::SameForAll {
            0
        } else {
            user
        };
        let reply = self.content(
            seen,
            made_for,
            seen.accepts_gzip() && self.coding != Coding::Never,
        );
        let reply = reply
            .header("x-made-for", &made_for.to_string())
            .cache_control(self.cache_control);
        let reply = if self.is_stale_on_arrival {
            reply.header("age", "601")
        } else {
            reply
        };
        if failure == Some(4) {
            reply.cut_at(self.length / 2)
        } else {
            reply
        }
    }

    fn content(&self, seen: &Seen, made_for: usize, is_compressed: bool) -> Reply {
        let (seed, length) = self.body(made_for, is_compressed);
        let mut reply = Reply::noise(seed, length).with_status(self.status);
        let mut etag = format!("\"{made_for}\"");
        match self.coding {
            Coding::Properly if is_compressed => etag = format!("\"{made_for}-gzip\""),
            Coding::LikeNginx if is_compressed => {
                (reply, etag) = (reply.chunked(), format!("W/{etag}"))
            }
            Coding::LikeStarlette if is_compressed => {
                let part = seen
                    .part(self.length)
                    .filter(|_| self.takes_ranges && self.status == 200);
                if let Some(part) = part {
                    let range = format!("bytes {}-{}/{}", part.start, part.end - 1, self.length);
                    reply = Reply::noise(999, 50)
                        .with_status(206)
                        .header("content-range", &range);
                }
                reply = reply.chunked();
            }
            _ => {}
        }
        if is_compressed {
            reply = reply.header("content-encoding", "gzip");
        }
        if matches!(self.coding, Coding::Properly | Coding::LikeStarlette) {
            reply = reply.header("vary", "Accept-Encoding");
        }
        if self.takes_ranges && (!is_compressed || self.coding == Coding::Properly) {
            reply = reply.taking_ranges();
        }
        match self.validators {
            Validators::None => reply,
            Validators::Date => reply.modified_long_ago(),
            Validators::WeakEtag => reply.etag("W/\"post\""),
            Validators::StrongEtag => reply.etag(&etag),
            Validators::StrongEtagAndDate => reply.etag(&etag).modified_long_ago(),
        }
    }

    /// The oracle.
    fn check(&self, request: &Request, got: &Got) -> Result<(), String> {
        let Some(made_for) = got.header("x-made-for") else {
            let is_anothers = got.text().strip_prefix("error for ").is_some_and(|user| {
                user != request.user.to_string() && (user != "0" || got.status == 429)
            });
            let is_refusal = self.access == Access::MembersOnly(got.status);
            let is_failure = self.failures.is_some() && (got.status == 429 || got.status >= 500);
            let is_expected =
                is_refusal || is_failure || self.contradicts_itself() && got.status == 502;
            return if is_expected && !is_anothers {
                Ok(())
            } else {
                Err(format!("it got {:?}", got.text()))
            };
        };
        let may_get = |user: usize| user == 0 || user == request.user || self.may_be_shared(user);
        if !may_get(made_for.parse().unwrap()) {
            return Err(format!("it got the response of user {made_for}"));
        }
        let is_compressed = got.header("content-encoding").is_some();
        if is_compressed && !request.accepts_gzip {
            return Err("it got a coding that it does not accept".into());
        }
        let (_, length) = self.body(0, is_compressed);
        let part = match &request.range {
            Some(range) if got.status == 206 => range.clone(),
            _ if got.status == self.status => 0..length,
            _ => return Err("it got a status that the origin never gives".into()),
        };
        // This origin garbles a client's own range too, which is then passed on as it is.
        let is_passed_on = got
            .steps()
            .last()
            .is_some_and(|step| step.contains("detail=") && !step.contains("stale-if"));
        let is_garbled_by_the_origin =
            got.status == 206 && is_passed_on && noise(999, 0..50) == got.body;
        let may_break_off = self.failures.is_some() || self.contradicts_itself();
        // A 304 under a validator that all users have brings one user's headers to another's body.
        let is_right = (0..USERS.len()).filter(|user| may_get(*user)).any(|user| {
            let expected = noise(self.body(user, is_compressed).0, part.clone());
            let is_cut_visibly = got.was_cut && may_break_off && expected.starts_with(&got.body);
            got.body == expected || is_cut_visibly
        });
        if is_right || is_garbled_by_the_origin {
            Ok(())
        } else {
            Err(format!("it got {} wrong bytes, or too few", got.body.len()))
        }
    }
}

#[derive(Debug)]
struct Request {
    user: usize,
    accepts_gzip: bool,
    range: Option<Range<u64>>,
    cache_control: &'static str,
}

impl Request {
    fn random(random: &mut Rng, resource: &Resource) -> Self {
        // It lies within the compressed body too.
        let start = random.u64(..resource.length / 2);
        Self {
            user: pick(random, &[0, 0, 0, 1, 1, 2, 3, 4, 5, 6]),
            accepts_gzip: random.bool(),
            range: (random.u8(..3) == 0).then_some(start..start + 40),
            cache_control: pick(
                random,
                &[
                    "",
                    "",
                    "",
                    "",
                    "max-stale",
                    "stale-if-error=999",
                    "no-cache",
                ],
            ),
        }
    }

    fn on(&self, mut call: Call) -> Call {
        if let Some((name, value)) = USERS[self.user] {
            call = call.header(name, value);
        }
        if let Some(range) = &self.range {
            call = call.range(range);
        }
        let codings = if self.accepts_gzip {
            "gzip, deflate"
        } else {
            "identity"
        };
        call.header("accept-encoding", codings)
            .header("cache-control", self.cache_control)
    }
}

/// Gives the number of hits.
async fn visit(cdn: &Cdn, resource: &Resource, mut random: Rng) -> usize {
    let mut hits = 0;
    for _ in 0..ROUNDS {
        let requests: Vec<_> = (0..random.usize(1..6))
            .map(|_| Request::random(&mut random, resource))
            .collect();
        let calls = requests.iter().map(|it| {
            it.on(cdn.get_at(pick(&mut random, &cdn.edges()), &resource.url))
                .spawn()
        });
        for (request, got) in requests
            .iter()
            .zip(join_all(calls.collect::<Vec<_>>()).await)
        {
            if let Err(fault) = resource.check(request, &got) {
                panic!(
                    "{fault}\n{request:?}\n{resource:?}\n{} {:?}",
                    got.status, got.headers
                );
            }
            hits += usize::from(got.cache_status().contains("; hit"));
        }
    }
    hits
}

#[tokio::test]
async fn no_user_gets_anothers_response_or_a_wrong_byte() {
    let origin = Origin::start().await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 2), ("core", 2)])
        .with("site", RULES)
        .start()
        .await;
    let seeds = std::env::var("RINGCDN_SEEDS").map_or(SEEDS, |count| 0..count.parse().unwrap());
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let resources: Vec<_> = (0..URLS)
            .map(|n| Arc::new(Resource::random(&mut random, seed as usize * URLS + n)))
            .collect();
        for resource in &resources {
            let scripted = Arc::clone(resource);
            origin.script(&resource.url, move |seen| scripted.reply(seen));
        }
        let hits = join_all(
            resources
                .iter()
                .map(|resource| visit(&cdn, resource, random.fork())),
        )
        .await;
        // A cache that stored nothing would satisfy the oracle too.
        assert!(hits.iter().sum::<usize>() > URLS, "seed {seed}: {hits:?}");
    }
}
