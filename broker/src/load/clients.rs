//! The rate of requests from one address.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    num::NonZeroU32,
};

use governor::Quota;
use ipnet::IpNet;
use keyvouch_protocol::{Code, Result, ensure};

use super::allowance::Allowances;

const DEFAULT_RATE: u32 = 500;
/// Seconds' worth of requests that may come at once.
const BURST: NonZeroU32 = NonZeroU32::new(10).unwrap();

pub(crate) struct Clients {
    quota: Option<Quota>,
    spares_loopback: bool,
    proxies: Vec<IpNet>,
    allowances: Allowances<IpAddr>,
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
        })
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
        while self.proxies.iter().any(|network| network.contains(&client))
            && let Some(previous) = forwarded.next().and_then(address)
        {
            client = previous.to_canonical();
        }
        let spared = self.spares_loopback && client.is_loopback();
        ensure!(
            spared || self.allowances.spend(&subscriber(client), quota),
            RateLimited,
            "{client} asks too often"
        );
        Ok(())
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
