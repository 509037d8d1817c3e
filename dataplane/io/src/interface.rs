//! What the kernel says of a network interface.
#![allow(unsafe_code)]

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nbgw_wire::ethernet::Mac;
use socket2::{Domain, Socket, Type};

use crate::Error;
use crate::netlink::Netlink;
use crate::sys::check;

/// Those that a bond has by default.
const BOND_QUEUES: u32 = 16;

/// An Ethernet interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mac: Mac,
    pub mtu: usize,
    /// Receive queues in use.
    pub queues: u32,
    /// Empty if it does not tell, as is `bus_address`.
    pub driver: String,
    pub(crate) bus_address: String,
}

impl Interface {
    pub fn query(name: &str) -> Result<Self, Error> {
        let missing = |_| Error::NoInterface { interface: name.into() };
        let asker = Asker::new(name).map_err(Error::system("open a socket"))?;
        let index =
            nix::net::if_::if_nametoindex(name).map_err(io::Error::from).map_err(missing)?;
        let mac = asker.mac().map_err(missing)?;
        let [driver, bus_address] = asker.driver().unwrap_or_default();
        let mut queues = asker.queues().map_or(1, |(in_use, _)| in_use);
        // A packet keeps the number of the queue on which a bond's member received it.
        if driver == "bonding" {
            let members = Netlink::open()?.members(index).into_iter();
            let of_members = members.filter_map(|member| Self::query(&member.name).ok());
            queues = of_members.map(|member| member.queues).max().unwrap_or(1).min(BOND_QUEUES);
        }
        Ok(Self {
            name: name.into(),
            index,
            mac: mac.ok_or_else(|| Error::NotEthernet { interface: name.into() })?,
            mtu: asker.mtu().map_err(missing)?,
            queues: queues.max(1),
            driver,
            bus_address,
        })
    }

    /// Whether any XDP program is attached, if the kernel tells.
    pub fn has_xdp_program(&self) -> Option<bool> {
        Some(Netlink::open().ok()?.link(self.index)?.has_xdp_program)
    }

    /// The receive queues that it could have.
    pub(crate) fn max_queues(&self) -> u32 {
        self.ask(Asker::queues).map_or(0, |(_, most)| most).max(self.queues)
    }

    /// The frames in each of the NIC's own receive rings.
    pub(crate) fn receive_ring(&self) -> Option<u32> {
        const ETHTOOL_GRINGPARAM: u32 = 0x10;
        let [.., receive, _mini, _jumbo, _transmit] =
            self.ask(|it| it.ethtool::<9>(ETHTOOL_GRINGPARAM))?;
        Some(receive)
    }

    pub(crate) fn has_lro(&self) -> bool {
        const ETHTOOL_GFLAGS: u32 = 0x25;
        const ETH_FLAG_LRO: u32 = 1 << 15;
        self.ask(|it| it.ethtool(ETHTOOL_GFLAGS))
            .is_some_and(|[_, flags]| flags & ETH_FLAG_LRO != 0)
    }

    fn ask<T>(&self, question: impl FnOnce(&Asker) -> io::Result<T>) -> Option<T> {
        question(&Asker::new(&self.name).ok()?).ok()
    }

    /// The MTU of the interface that has `address`, for a network on kernel sockets.
    pub fn mtu_of_address(address: IpAddr) -> Option<usize> {
        Asker::new(holders(address).first()?).and_then(|asker| asker.mtu()).ok()
    }
}

/// Every address of the host, with the name of its interface.
pub(crate) fn host_addresses() -> impl Iterator<Item = (IpAddr, String)> {
    nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|entry| {
        let held = entry.address?;
        let ipv4 = held.as_sockaddr_in().map(|v4| IpAddr::V4(v4.ip()));
        Some((ipv4.or(held.as_sockaddr_in6().map(|v6| v6.ip().into()))?, entry.interface_name))
    })
}

/// The interfaces that have `address`.
pub(crate) fn holders(address: IpAddr) -> Vec<String> {
    host_addresses().filter(|(held, _)| *held == address).map(|(_, name)| name).collect()
}

/// Asks by ioctl, which follows the thread's network namespace where sysfs would not.
struct Asker {
    socket: Socket,
    name: [libc::c_char; libc::IFNAMSIZ],
}

impl Asker {
    fn new(interface: &str) -> io::Result<Self> {
        let mut name = [0; libc::IFNAMSIZ];
        for (slot, octet) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
            *slot = octet as libc::c_char;
        }
        Ok(Self { socket: Socket::new(Domain::IPV4, Type::DGRAM, None)?, name })
    }

    fn ask(&self, code: libc::c_ulong, data: Option<&mut [u32]>) -> io::Result<libc::ifreq> {
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request = libc::ifreq { ifr_name: self.name, ..unsafe { std::mem::zeroed() } };
        if let Some(data) = data {
            request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
        }
        // SAFETY: each code used here writes only into `request` and `data`.
        check(unsafe { libc::ioctl(self.socket.as_raw_fd(), code as _, &mut request) })?;
        Ok(request)
    }

    fn mtu(&self) -> io::Result<usize> {
        // SAFETY: this request fills this member.
        Ok(unsafe { self.ask(libc::SIOCGIFMTU, None)?.ifr_ifru.ifru_mtu } as usize)
    }

    fn mac(&self) -> io::Result<Option<Mac>> {
        // SAFETY: this request fills this member.
        let address = unsafe { self.ask(libc::SIOCGIFHWADDR, None)?.ifr_ifru.ifru_hwaddr };
        let mac = Mac(std::array::from_fn(|place| address.sa_data[place].to_ne_bytes()[0]));
        Ok((address.sa_family == libc::ARPHRD_ETHER).then_some(mac))
    }

    /// `WORDS` is the size of the structure that `command` fills, which starts with the command.
    fn ethtool<const WORDS: usize>(&self, command: u32) -> io::Result<[u32; WORDS]> {
        let mut words = [0; WORDS];
        words[0] = command;
        self.ask(libc::SIOCETHTOOL, Some(&mut words)).map(|_| words)
    }

    /// Its name, and the device's address on its bus.
    fn driver(&self) -> io::Result<[String; 2]> {
        const ETHTOOL_GDRVINFO: u32 = 3;
        // `struct ethtool_drvinfo`, in which texts of 32 octets follow the command.
        let info: [u32; 49] = self.ethtool(ETHTOOL_GDRVINFO)?;
        Ok([0, 3].map(|place| {
            let text = info[1 + 8 * place..][..8].iter().flat_map(|word| word.to_ne_bytes());
            text.take_while(u8::is_ascii_graphic).map(char::from).collect()
        }))
    }

    /// Receive queues: those in use, and the most.
    fn queues(&self) -> io::Result<(u32, u32)> {
        const ETHTOOL_GCHANNELS: u32 = 0x3c;
        let [_, most_receive, _, _, most_combined, receive, _, _, combined] =
            self.ethtool(ETHTOOL_GCHANNELS)?;
        Ok((receive + combined, most_receive + most_combined))
    }
}
