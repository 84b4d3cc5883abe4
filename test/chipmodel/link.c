// The network devices: a chip's ports, and the far ends of their cables.
#include <linux/module.h>
#include <linux/proc_fs.h>
#include <net/rtnetlink.h>

#include "chip.h"

DEFINE_SPINLOCK(chips_lock);
LIST_HEAD(chips);

// A new link has one attribute, which holds this. A chip lasts from its first device to its last.
struct request {
	u32 chip, traits, capacity;
	u32 port, is_far_end;
};

enum { ATTRIBUTE_REQUEST = 1 };

static const struct nla_policy policy[] = { [ATTRIBUTE_REQUEST] = NLA_POLICY_EXACT_LEN(sizeof(struct request)) };

struct end {
	struct port *port;
	// The field of the port that points to this device.
	struct net_device **place;
};

static void set_carrier(struct port *port, bool on)
{
	void (*set)(struct net_device *) = on ? netif_carrier_on : netif_carrier_off;

	if (port->near)
		set(port->near);
	if (port->far)
		set(port->far);
}

static int end_open(struct net_device *dev)
{
	struct port *port = ((struct end *)netdev_priv(dev))->port;

	set_carrier(port, port->near && port->far && netif_running(port->near) && netif_running(port->far));
	return 0;
}

static int end_stop(struct net_device *dev)
{
	set_carrier(((struct end *)netdev_priv(dev))->port, false);
	return 0;
}

static netdev_tx_t end_transmit(struct sk_buff *skb, struct net_device *dev)
{
	struct port *port = ((struct end *)netdev_priv(dev))->port;

	if (skb->len < ETH_HLEN || skb_linearize(skb)) {
		kfree_skb(skb);
		return NETDEV_TX_OK;
	}
	skb_orphan(skb);
	skb_reset_mac_header(skb);
	rcu_read_lock();
	spin_lock(&chips_lock);
	if (dev == port->near)
		from_cpu(port, skb);
	else
		from_cable(port, skb);
	spin_unlock(&chips_lock);
	rcu_read_unlock();
	return NETDEV_TX_OK;
}

static int end_get_switch_id(struct net_device *dev, struct netdev_phys_item_id *id)
{
	struct port *port = port_of(dev);

	if (!port || (port->chip->traits & ANONYMOUS && !port->joining))
		return -EOPNOTSUPP;
	id->id_len = sizeof(port->chip->id);
	memcpy(id->id, &port->chip->id, id->id_len);
	return 0;
}

// The kernel reports a change of carrier at once only for a device that names another as its link.
static int end_get_link(const struct net_device *dev)
{
	return 0;
}

static void release(struct chip *chip)
{
	if (--chip->devices)
		return;
	spin_lock_bh(&chips_lock);
	list_del(&chip->list);
	spin_unlock_bh(&chips_lock);
	kvfree(chip);
}

static int end_init(struct net_device *dev)
{
	struct end *end = netdev_priv(dev);

	end->port->chip->devices++;
	spin_lock_bh(&chips_lock);
	*end->place = dev;
	spin_unlock_bh(&chips_lock);
	return 0;
}

static void end_uninit(struct net_device *dev)
{
	struct end *end = netdev_priv(dev);

	spin_lock_bh(&chips_lock);
	*end->place = NULL;
	spin_unlock_bh(&chips_lock);
	release(end->port->chip);
	end->port = NULL;
}

static const struct net_device_ops operations = {
	.ndo_init = end_init,
	.ndo_uninit = end_uninit,
	.ndo_open = end_open,
	.ndo_stop = end_stop,
	.ndo_start_xmit = end_transmit,
	.ndo_set_mac_address = eth_mac_addr,
	.ndo_get_iflink = end_get_link,
	.ndo_get_port_parent_id = end_get_switch_id,
};

// port_of returns NULL for a far end, and for any other device.
struct port *port_of(const struct net_device *dev)
{
	const struct end *end = netdev_priv(dev);

	return dev->netdev_ops == &operations && end->port && end->port->near == dev ? end->port : NULL;
}

static struct chip *hold_chip(const struct request *request)
{
	struct chip *chip;
	struct port *port;

	list_for_each_entry(chip, &chips, list) {
		if (chip->id == request->chip) {
			chip->devices++;
			return chip;
		}
	}
	chip = kvzalloc(sizeof(*chip), GFP_KERNEL);
	if (!chip)
		return NULL;
	chip->id = request->chip;
	chip->traits = request->traits;
	chip->capacity = request->capacity;
	chip->devices = 1;
	for_each_port(port, chip)
		port->chip = chip;
	spin_lock_bh(&chips_lock);
	list_add(&chip->list, &chips);
	spin_unlock_bh(&chips_lock);
	return chip;
}

static void set_up(struct net_device *dev)
{
	ether_setup(dev);
	eth_hw_addr_random(dev);
	dev->netdev_ops = &operations;
	dev->priv_flags |= IFF_NO_QUEUE | IFF_LIVE_ADDR_CHANGE;
	dev->priv_flags &= ~IFF_TX_SKB_SHARING;
	dev->needs_free_netdev = true;
}

static int new_link(struct net *net, struct net_device *dev, struct nlattr *general[], struct nlattr *data[],
		    struct netlink_ext_ack *extack)
{
	struct end *end = netdev_priv(dev);
	const struct request *request;
	struct chip *chip;
	int err;

	if (!data || !data[ATTRIBUTE_REQUEST])
		return -EINVAL;
	request = nla_data(data[ATTRIBUTE_REQUEST]);
	if (request->port >= USER_PORTS || request->capacity > MAX_GROUPS)
		return -ERANGE;
	chip = hold_chip(request);
	if (!chip)
		return -ENOMEM;
	end->port = &chip->ports[request->port];
	end->place = request->is_far_end ? &end->port->far : &end->port->near;
	err = *end->place ? -EEXIST : register_netdevice(dev);
	if (!err)
		netif_carrier_off(dev);
	release(chip);
	return err;
}

#define KIND(name) \
	{ .kind = name, .priv_size = sizeof(struct end), .setup = set_up, .newlink = new_link, \
	  .maxtype = ATTRIBUTE_REQUEST, .policy = policy }

// Debian's kernels for amd64 have no DSA, so its name is free.
static struct rtnl_link_ops own_kind = KIND("chipmodel"), dsa_kind = KIND("dsa");

static int __init load(void)
{
	int err = follow_bridges();

	if (err)
		return err;
	err = -ENOMEM;
	if (!proc_create_single("chipmodel", 0400, NULL, show_groups))
		goto unfollow;
	err = rtnl_link_register(&dsa_kind);
	if (err)
		goto remove_file;
	err = rtnl_link_register(&own_kind);
	if (!err)
		return 0;
	rtnl_link_unregister(&dsa_kind);
remove_file:
	remove_proc_entry("chipmodel", NULL);
unfollow:
	unfollow_bridges();
	return err;
}

// It lasts as long as the guest, and so has no exit.
module_init(load);
MODULE_DESCRIPTION("A model of a switch chip, for snoopd's tests");
MODULE_LICENSE("Dual MIT/GPL");
