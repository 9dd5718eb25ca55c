//! The fields of the kernel's structures that the agent uses. Their offsets differ from kernel to
//! kernel, so the loader looks them up and gives them to the programs as constants.

/// The offset of a field that this kernel lacks.
pub const ABSENT: u32 = u32::MAX;

macro_rules! fields {
    ($($name:ident = $path:literal, $bytes:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Field {
            $($name,)+
        }

        impl Field {
            /// Each with its structure and members, and its size in bytes.
            pub const ALL: &[(Self, &str, u32)] = &[$((Self::$name, $path, $bytes),)+];
        }
    };
}

fields! {
    Window = "tcp_sock.snd_cwnd", 4;
    WindowClamp = "tcp_sock.snd_cwnd_clamp", 4;
    SegmentBytes = "tcp_sock.mss_cache", 4;
    ClockNs = "tcp_sock.tcp_clock_cache", 8;
    EightRoundTripsUs = "tcp_sock.srtt_us", 4;
    LeastRoundTripUs = "tcp_sock.rtt_min.s.v", 4;
    Unacknowledged = "tcp_sock.packets_out", 4;
    MostUnacknowledged = "tcp_sock.max_packets_out", 4;
    Sacked = "tcp_sock.sacked_out", 4;
    MarkedLost = "tcp_sock.lost_out", 4;
    Resent = "tcp_sock.retrans_out", 4;
    TotalSent = "tcp_sock.data_segs_out", 4;
    TotalDelivered = "tcp_sock.delivered", 4;
    TotalLost = "tcp_sock.lost", 4;
    TotalResent = "tcp_sock.total_retrans", 4;
    Callbacks = "tcp_sock.bpf_sock_ops_cb_flags", 1;
    IsMptcp = "tcp_sock.is_mptcp", 1;
    MtuKnown = "inet_connection_sock.icsk_mtup.search_low", 4;
    MtuPossible = "inet_connection_sock.icsk_mtup.search_high", 4;
    PacingRate = "sock.sk_pacing_rate", 8;
    PacingLimit = "sock.sk_max_pacing_rate", 8;
    PacingStatus = "sock.sk_pacing_status", 4;
    Protocol = "sock.sk_protocol", 2;
    Owner = "sock.sk_socket", 8;
    Cgroup = "sock.sk_cgrp_data.cgroup", 8;
    State = "sock_common.skc_state", 1;
    Family = "sock_common.skc_family", 2;
    LocalPort = "sock_common.skc_num", 2;
    RemotePort = "sock_common.skc_dport", 2;
    LocalIpv4 = "sock_common.skc_rcv_saddr", 4;
    RemoteIpv4 = "sock_common.skc_daddr", 4;
    LocalIpv6 = "sock_common.skc_v6_rcv_saddr", 16;
    RemoteIpv6 = "sock_common.skc_v6_daddr", 16;
    Network = "sock_common.skc_net.net", 8;
    NetworkCookie = "net.net_cookie", 8;
    SocketOfFile = "socket.sk", 8;
    TaskCgroups = "task_struct.cgroups", 8;
    UnifiedCgroup = "css_set.dfl_cgrp", 8;
    ParentState = "cgroup.self.parent", 8;
    CgroupOfState = "cgroup_subsys_state.cgroup", 8;
    Folder = "cgroup.kn", 8;
    FolderId = "kernfs_node.id", 8;
    FolderName = "kernfs_node.name", 8;
}

impl Field {
    pub const COUNT: usize = Self::ALL.len();

    /// Whether a kernel may be built without it.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::IsMptcp | Self::LocalIpv6 | Self::RemoteIpv6)
    }
}
