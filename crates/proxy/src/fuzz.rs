//! The headers of peers and of proxies, and the responses of servers, for the fuzzer.

use http::{HeaderMap, Request, header};
use ringcdn_config::Config;
use ringcdn_fetch::{ObjectInfo, PeerRequest, Signal, take_write_id};
use ringcdn_route::{Downstream, Forwarding, Ingress, Route, is_peer_header, move_url};
use ringcdn_rules::{Handling, Scheme};
pub use ringcdn_upstream::fuzz::response as answer;

pub fn headers(config: &Config, mut headers: HeaderMap) {
    let mut again = HeaderMap::new();
    if let Some(request) = PeerRequest::take(&mut headers) {
        request.write(&mut again);
        let reread = PeerRequest::take(&mut again).map(|it| (it.stage, it.hops, it.purges));
        assert_eq!(reread, Some((request.stage, request.hops, request.purges)));
    }
    if let Some(info) = ObjectInfo::take(&mut headers) {
        info.write(&mut again);
        assert_eq!(ObjectInfo::take(&mut again), Some(info));
    }
    Signal::take(&mut headers);
    take_write_id(&mut headers);

    let host = "www.test";
    let downstream = Downstream {
        ingress: Ingress::Http,
        address: [10, 0, 0, 1].into(),
        has_body: false,
    };
    assert!(config.is_trusted_proxy(downstream.address));
    downstream.client(config, &headers);
    move_url(&mut headers, &header::LOCATION, "http://www.test", "");
    let mut head = Request::new(()).into_parts().0;
    head.headers = headers;
    let route = Route::resolve(config, &downstream, &head, host, None);
    let scheme = route.map_or(Scheme::Http, |route| route.target.scheme);
    let forwarding = Forwarding {
        config,
        caller: downstream.address,
        scheme,
        host,
    };
    forwarding.apply(&mut head.headers, Handling::Lookup, Some("www.test:8080"));
    assert!(!head.headers.keys().any(is_peer_header));
}
