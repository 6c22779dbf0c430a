"""The numbers and layouts of OpenFlow 1.3 that we encode and decode ourselves.

The names are those of the OpenFlow Switch Specification 1.3, appendix A, without their prefix OFP.
"""

from struct import Struct, pack

VERSION = 4
SET_CONFIG, PACKET_IN, FLOW_REMOVED, PACKET_OUT, FLOW_MOD, GROUP_MOD = 9, 10, 11, 13, 14, 15
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY, ROLE_REQUEST, METER_MOD = 18, 19, 20, 21, 24, 29
MP_FLOW, MP_PORT_STATS, MP_GROUP_DESC, MP_METER, MP_METER_CONFIG = 1, 4, 7, 9, 10
IT_GOTO_TABLE, IT_APPLY_ACTIONS, IT_METER = 1, 4, 6
AT_OUTPUT, AT_PUSH_VLAN, AT_POP_VLAN, AT_GROUP, AT_SET_FIELD, AT_EXPERIMENTER = 0, 17, 18, 22, 25, 0xFFFF
GT_ALL, GT_FF = 0, 3
IN_PORT, ETH_DST, ETH_SRC, ETH_TYPE, VLAN_VID, IP_PROTO, IPV4_SRC, IPV4_DST = 0, 3, 4, 5, 6, 10, 11, 12
IPV6_SRC, IPV6_DST, ICMPV6_TYPE = 26, 27, 29
XMC_NXM_0, XMC_OPENFLOW_BASIC = 0, 0x8000
FF_SEND_FLOW_REM = 1
MBT_DROP = 1
METER_FLAGS = 1 | 4 | 8  # KBPS, BURST and STATS
ANY = 0xFFFFFFFF

HEADER = Struct("!BBHI")  # version, type, length and xid
BUCKET = Struct("!HHII4x")  # length, weight, watched port and watched group
# After this action a packet may leave by any port. OpenFlow's own field cannot be set, so it sets NXM_OF_IN_PORT.
FORGET_IN_PORT = pack("!HHHBBH6x", AT_SET_FIELD, 16, XMC_NXM_0, IN_PORT << 1, 2, 0)
PUSH_VLAN, POP_VLAN = pack("!HHH2x", AT_PUSH_VLAN, 8, 0x8100), pack("!HH4x", AT_POP_VLAN, 8)
# The starts of two actions, which a number of 16 bits and six or four zeros complete. The second is NXAST_RESUBMIT.
SET_VLAN = pack("!HHHBB", AT_SET_FIELD, 16, XMC_OPENFLOW_BASIC, VLAN_VID << 1, 2)
RESUBMIT = pack("!HHIH", AT_EXPERIMENTER, 16, 0x2320, 1)
