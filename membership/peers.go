package membership

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/wait"
)

const (
	lookupTimeout = 2 * time.Second
	// Names are looked up often at first, while members that start together are still
	// getting their addresses, and then ever less so.
	firstLookupInterval = 250 * time.Millisecond
	maxLookupInterval   = 5 * time.Second
)

type lookupFunc func(ctx context.Context, network, host string) ([]netip.Addr, error)

// peerNames keeps the DNS names among a group's peers resolved.
type peerNames struct {
	lookup   lookupFunc
	logger   hclog.Logger
	literals []netip.AddrPort
	resolved bool

	mu    sync.Mutex // guards each name's addrs and err
	names []*peerName
}

type peerName struct {
	host  string
	port  uint16
	addrs []netip.Addr // from the last lookup that worked
	err   error        // of the last lookup
}

// takeNames moves the DNS names out of cfg.Peers, and leaves the addresses.
func takeNames(cfg *Config, lookup lookupFunc) (*peerNames, error) {
	p := &peerNames{lookup: lookup, logger: cfg.Logger}
	if p.logger == nil {
		p.logger = hclog.NewNullLogger()
	}
	if len(cfg.Peers) > core.MaxPeers {
		return nil, fmt.Errorf("%w: Peers: %d peers is over the limit of %d", core.ErrConfig, len(cfg.Peers), core.MaxPeers)
	}
	for _, peer := range cfg.Peers {
		if peer = strings.TrimSpace(peer); peer == "" {
			continue
		}
		if addr, err := netip.ParseAddrPort(peer); err == nil {
			p.literals = append(p.literals, addr)
			continue
		}
		host, portText, splitErr := net.SplitHostPort(peer)
		port, portErr := strconv.ParseUint(portText, 10, 16)
		if splitErr != nil || portErr != nil || host == "" || port == 0 {
			return nil, fmt.Errorf("%w: Peers: %q is not host:port", core.ErrConfig, peer)
		}
		p.names = append(p.names, &peerName{host: host, port: uint16(port)})
	}
	cfg.Peers = addressTexts(p.literals)
	return p, nil
}

func addressTexts(addrs []netip.AddrPort) (texts []string) {
	for _, addr := range addrs {
		texts = append(texts, addr.String())
	}
	return texts
}

func (p *peerNames) resolveInto(ctx context.Context, cfg *Config) {
	cfg.Peers, p.resolved = addressTexts(p.resolve(ctx)), true
}

// resolve looks up every name at once. One that fails keeps the addresses that it had.
func (p *peerNames) resolve(ctx context.Context) []netip.AddrPort {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	var lookups sync.WaitGroup
	for _, name := range p.names {
		lookups.Go(func() {
			addrs, err := p.lookup(ctx, "ip4", name.host)
			p.mu.Lock()
			defer p.mu.Unlock()
			if name.err = err; err == nil {
				name.addrs = addrs
			}
		})
	}
	lookups.Wait()

	peers := slices.Clone(p.literals)
	for _, name := range p.names {
		for _, ip := range name.addrs {
			peer := netip.AddrPortFrom(ip.Unmap(), name.port)
			usable := peer.Addr().Is4() && !peer.Addr().IsUnspecified() && !peer.Addr().IsMulticast()
			if usable && len(peers) < core.MaxPeers && !slices.Contains(peers, peer) {
				peers = append(peers, peer)
			}
		}
	}
	return peers
}

// follow keeps a port's peers current until it is closed.
func (p *peerNames) follow(port *core.Port) {
	if len(p.names) == 0 {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		<-port.Done()
		cancel()
	}()
	go p.refresh(ctx, port)
}

func (p *peerNames) refresh(ctx context.Context, port *core.Port) {
	var pause time.Duration
	if p.resolved {
		pause = firstLookupInterval
	}
	for failing := false; ; pause = min(max(2*pause, firstLookupInterval), maxLookupInterval) {
		if wait.Pause(ctx, pause) != nil {
			return
		}
		err := errors.Join(port.SetPeers(p.resolve(ctx)), p.failures())
		if err != nil && !failing && ctx.Err() == nil {
			p.logger.Warn("cannot look up a peer; still trying", "error", err)
		}
		failing = err != nil
	}
}

// failures is the first error among the latest lookups.
func (p *peerNames) failures() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, name := range p.names {
		if name.err != nil {
			return name.err
		}
	}
	return nil
}

// explain adds a failed lookup to the error of a join, which it may have caused.
func (p *peerNames) explain(err error) error {
	if failure := p.failures(); failure != nil {
		return fmt.Errorf("%w; a peer's name did not resolve: %w", err, failure)
	}
	return err
}
