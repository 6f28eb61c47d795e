//! The rate of requests from one address, and the number of its connections.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    num::NonZeroU32,
};

use governor::Quota;
use ipnet::IpNet;
use keyvouch_protocol::{Code, Result, ensure};

use super::{
    allowance::Allowances,
    connections::{Connections, Seat},
};

const DEFAULT_RATE: u32 = 500;
/// Seconds' worth of requests that may come at once.
const BURST: NonZeroU32 = NonZeroU32::new(10).unwrap();
/// Connections for each request a second.
const CONNECTIONS: u32 = 2;

pub(crate) struct Clients {
    quota: Option<Quota>,
    spares_loopback: bool,
    proxies: Vec<IpNet>,
    allowances: Allowances<IpAddr>,
    most_connections: u32,
    connections: Connections,
}

impl Clients {
    pub(crate) fn new(rate: Option<u32>, proxies: &[String]) -> Result<Self> {
        let network = |text: &String| {
            let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
            parsed.map_err(|_| {
                Code::BadInput.because(format!(
                    "trusted_proxies has {text:?}, which is not an address or a network such as 10.0.0.0/8"
                ))
            })
        };
        let quota = |rate| Quota::per_second(rate).allow_burst(rate.saturating_mul(BURST));
        Ok(Self {
            quota: NonZeroU32::new(rate.unwrap_or(DEFAULT_RATE)).map(quota),
            spares_loopback: rate.is_none(),
            proxies: proxies.iter().map(network).collect::<Result<_>>()?,
            allowances: Allowances::new(),
            most_connections: rate.unwrap_or(DEFAULT_RATE).saturating_mul(CONNECTIONS),
            connections: Connections::default(),
        })
    }

    /// Counts a connection. A proxy of ours carries many clients, so it has no limit.
    pub(crate) fn seat(&self, peer: IpAddr) -> Result<Option<Seat>> {
        let peer = peer.to_canonical();
        if self.quota.is_none() || self.is_spared(peer) || self.is_proxy(peer) {
            return Ok(None);
        }
        let seat = self.connections.take(subscriber(peer), self.most_connections);
        seat.map(Some).ok_or_else(|| Code::RateLimited.because(format!("{peer} has too many connections")))
    }

    /// Counts a request. `forwarded` has the addresses of `X-Forwarded-For`, last first.
    pub(crate) fn admit<'a>(
        &self,
        peer: IpAddr,
        mut forwarded: impl Iterator<Item = &'a [u8]>,
    ) -> Result<()> {
        let Some(quota) = self.quota else { return Ok(()) };
        // Each proxy of ours vouches for the entry before it. Whatever is further left, the client wrote.
        let mut client = peer.to_canonical();
        while self.is_proxy(client)
            && let Some(previous) = forwarded.next().and_then(address)
        {
            client = previous.to_canonical();
        }
        ensure!(
            self.is_spared(client) || self.allowances.spend(&subscriber(client), quota),
            RateLimited,
            "{client} asks too often"
        );
        Ok(())
    }

    fn is_proxy(&self, peer: IpAddr) -> bool {
        self.proxies.iter().any(|network| network.contains(&peer))
    }

    fn is_spared(&self, client: IpAddr) -> bool {
        self.spares_loopback && client.is_loopback()
    }
}

/// Some proxies add the port.
fn address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?.trim();
    text.parse().or_else(|_| text.parse().map(|socket: SocketAddr| socket.ip())).ok()
}

/// One IPv6 subscriber has a whole /64.
fn subscriber(client: IpAddr) -> IpAddr {
    match client {
        IpAddr::V4(_) => client,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}
