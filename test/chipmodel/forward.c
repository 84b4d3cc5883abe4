// What the hardware does with a frame.
#include <linux/if_vlan.h>
#include <linux/ip.h>
#include <net/ipv6.h>

#include "chip.h"

static bool has_flag(const struct port *port, unsigned long flag)
{
	return br_port_flag_is_set(port->bridge_port, flag);
}

static bool is_tagged(const struct sk_buff *skb)
{
	return skb->len >= VLAN_ETH_HLEN && eth_hdr(skb)->h_proto == htons(ETH_P_8021Q);
}

static bool is_igmp_or_mld(const struct sk_buff *skb)
{
	unsigned int at = is_tagged(skb) ? VLAN_ETH_HLEN : ETH_HLEN;
	const u8 *frame = skb->data;
	u16 type = frame[at - 2] << 8 | frame[at - 1];

	if (type == ETH_P_IP)
		return skb->len >= at + sizeof(struct iphdr) && frame[at + offsetof(struct iphdr, protocol)] == IPPROTO_IGMP;
	if (type != ETH_P_IPV6 || skb->len < at + sizeof(struct ipv6hdr) + sizeof(struct ipv6_opt_hdr) ||
	    frame[at + offsetof(struct ipv6hdr, nexthdr)] != NEXTHDR_HOP)
		return false;
	at += sizeof(struct ipv6hdr);
	if (frame[at] != IPPROTO_ICMPV6)
		return false;
	at += 8 * (frame[at + 1] + 1);
	return at < skb->len && (frame[at] == ICMPV6_MLD2_REPORT ||
				 (frame[at] >= ICMPV6_MGM_QUERY && frame[at] <= ICMPV6_MGM_REDUCTION));
}

// deliver consumes the frame, which dev then receives.
static void deliver(struct net_device *dev, struct sk_buff *skb, bool forwarded)
{
	if (!dev || !skb) {
		kfree_skb(skb);
		return;
	}
	if (__dev_forward_skb(dev, skb))
		return;
	skb->offload_fwd_mark = forwarded;
	netif_rx(skb);
}

// classify finds a frame's VLAN, which is 0 unless the bridge filters. A port that is no member refuses it.
static bool classify(const struct port *port, const struct sk_buff *skb, u16 *vid)
{
	struct bridge_vlan_info membership;

	*vid = 0;
	if (!br_vlan_enabled(port->bridge))
		return true;
	if (is_tagged(skb))
		*vid = ntohs(vlan_eth_hdr(skb)->h_vlan_TCI) & VLAN_VID_MASK;
	if (!*vid)
		br_vlan_get_pvid_rcu(port->bridge_port, vid);
	return *vid && !br_vlan_get_info_rcu(port->bridge_port, *vid, &membership);
}

// transmit sends a copy down a port's cable, tagged as the port wants the VLAN.
static void transmit(const struct port *port, const struct sk_buff *skb, u16 vid)
{
	struct bridge_vlan_info membership;
	struct sk_buff *copy;

	if (vid && br_vlan_get_info_rcu(port->bridge_port, vid, &membership))
		return;
	copy = skb_copy(skb, GFP_ATOMIC);
	if (copy && vid && is_tagged(copy)) {
		memmove(copy->data + VLAN_HLEN, copy->data, 2 * ETH_ALEN);
		skb_pull(copy, VLAN_HLEN);
		skb_reset_mac_header(copy);
	}
	if (copy && vid && !(membership.flags & BRIDGE_VLAN_INFO_UNTAGGED))
		copy = vlan_insert_tag(copy, htons(ETH_P_8021Q), vid);
	deliver(port->far, copy, false);
}

// destinations looks a frame up by its MAC address and VLAN, and by nothing else.
static u32 destinations(struct chip *chip, const u8 *mac, u16 vid)
{
	unsigned long flood = BR_FLOOD;
	u32 ports = BIT(CPU_PORT);
	struct port *port;
	struct row *row;

	if (is_multicast_ether_addr(mac)) {
		row = find_row(chip->groups, chip->capacity, mac, vid);
		flood = is_broadcast_ether_addr(mac) ? BR_BCAST_FLOOD : BR_MCAST_FLOOD;
	} else {
		row = find_row(chip->stations, MAX_STATIONS, mac, vid);
	}
	if (row)
		return row->ports;
	if (chip->traits & LEAVES_FLOODING)
		return ports;
	for_each_port(port, chip)
		if (port->bridge && has_flag(port, flood))
			ports |= port_bit(port);
	return ports;
}

// forward sends a frame to those of some ports that may have it. in is NULL for the CPU port.
static void forward(struct chip *chip, const struct net_device *bridge, const struct port *in, u32 ports,
		    const struct sk_buff *skb, u16 vid)
{
	struct port *out, *other;

	for_each_port(out, chip) {
		if (!(ports & port_bit(out)) || out->bridge != bridge || out->stp_state != BR_STATE_FORWARDING ||
		    !netif_carrier_ok(out->near))
			continue;
		if (in && (in->bridge_port == out->bridge_port || (has_flag(in, BR_ISOLATED) && has_flag(out, BR_ISOLATED))))
			continue;
		transmit(out, skb, vid);
		for_each_port(other, chip) // a bond gets one copy
			if (other->bridge_port == out->bridge_port)
				ports &= ~port_bit(other);
	}
}

void from_cable(struct port *port, struct sk_buff *skb)
{
	const struct ethhdr *header = eth_hdr(skb);
	struct chip *chip = port->chip;
	u32 ports;
	u16 vid;

	if (!port->bridge || is_link_local_ether_addr(header->h_dest)) {
		deliver(port->near, skb, false);
		return;
	}
	if ((port->stp_state != BR_STATE_LEARNING && port->stp_state != BR_STATE_FORWARDING) || !classify(port, skb, &vid))
		goto drop;
	if (has_flag(port, BR_LEARNING) && is_valid_ether_addr(header->h_source))
		learn_station(chip, header->h_source, vid, port_bit(port));
	if (port->stp_state != BR_STATE_FORWARDING)
		goto drop;
	if (chip->traits & TRAPS && is_igmp_or_mld(skb)) {
		deliver(port->near, skb, false);
		return;
	}
	ports = destinations(chip, header->h_dest, vid);
	forward(chip, port->bridge, port, ports, skb, vid);
	if (ports & BIT(CPU_PORT)) {
		deliver(port->near, skb, !(chip->traits & LEAVES_FLOODING));
		return;
	}
drop:
	kfree_skb(skb);
}

void from_cpu(struct port *port, struct sk_buff *skb)
{
	u16 vid;

	// The mark on a frame that is sent asks the chip to forward it. Any other leaves by this very port.
	if (!skb->offload_fwd_mark || !port->bridge || !(port->chip->traits & REPLICATES)) {
		deliver(port->far, skb, false);
		return;
	}
	if (classify(port, skb, &vid)) {
		learn_station(port->chip, eth_hdr(skb)->h_source, vid, BIT(CPU_PORT));
		forward(port->chip, port->bridge, NULL, destinations(port->chip, eth_hdr(skb)->h_dest, vid), skb, vid);
	}
	consume_skb(skb);
}
