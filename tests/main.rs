//! End-to-end scenarios. Each starts real nodes, as processes on loopback addresses of its own, in
//! front of a scripted origin. Unless it says otherwise, a request goes through entry, owner and
//! core.

mod buddies;
mod caching;
mod changes;
mod commands;
mod crowds;
mod disk;
mod failures;
mod generated_origin;
mod guards;
mod harness;
mod http2;
mod https;
mod lab;
mod large_files;
mod limits;
mod load_test;
mod logs;
mod mapper;
mod odd_clients;
mod origins;
mod own_requests;
mod privacy;
mod proxying;
mod purge;
mod purge_failures;
mod purge_rollouts;
mod ranges;
mod secrets;
mod site_rules;
mod stalls;
mod tiers;
mod transfers;
mod warm;
