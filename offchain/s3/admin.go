package s3

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/s3/internal/access"
)

// adminFile is in the store while a worker runs. Whoever can read it, as the key, can give it orders.
const adminFile = "admin.json"

type adminAddress struct {
	URL   string `json:"url"`
	Token string `json:"token"`
}

type verb string

const verbFlush, verbAdd, verbRemove, verbList verb = "flush", "add", "remove", "list"

type order struct {
	Verb verb        `json:"verb"`
	User access.User `json:"user"`
}

// Admin gives orders to the worker of a home. If that is not running, it does the work itself.
type Admin struct {
	Home   string
	Config Config
}

// Flush returns once every write that was acknowledged before it is sealed.
func (a Admin) Flush(ctx context.Context) error {
	_, err := a.give(ctx, order{Verb: verbFlush})
	return err
}

// AddUser makes a user, who can make buckets of its own.
func (a Admin) AddUser(ctx context.Context, name string) (Keys, error) {
	keys, err := a.give(ctx, order{verbAdd, access.User(name)})
	if err != nil {
		return Keys{}, err
	}
	return keys[0], nil
}

// RemoveUser ends a user's access. Its buckets stay, for a later user of that name.
func (a Admin) RemoveUser(ctx context.Context, name string) error {
	_, err := a.give(ctx, order{verbRemove, access.User(name)})
	return err
}

// Users lists the users, without their secret keys.
func (a Admin) Users(ctx context.Context) ([]Keys, error) { return a.give(ctx, order{Verb: verbList}) }

func (a Admin) give(ctx context.Context, o order) ([]Keys, error) {
	keys, err := a.send(ctx, o)
	if !errors.Is(err, errNotRunning) {
		return keys, err
	}
	s, err := open(ctx, a.Home, a.Config, false, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, err
	}
	defer s.close()
	if o.Verb == verbFlush || a.Config.ack() == ackNetwork {
		var sealer sync.WaitGroup
		running, stop := context.WithCancel(ctx)
		sealer.Go(func() { s.vault.Run(running) })
		defer sealer.Wait()
		defer stop()
	}
	return s.obey(ctx, o)
}

var errNotRunning = errors.New("the worker is not running")

func (a Admin) send(ctx context.Context, o order) (keys []Keys, _ error) {
	var address adminAddress
	text, err := os.ReadFile(filepath.Join(worker.InHome(a.Home, a.Config.Store), adminFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	} else if err != nil || json.Unmarshal(text, &address) != nil {
		return nil, errNotRunning
	}
	body, _ := json.Marshal(o) // It has only strings.
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+address.Token)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" {
		return nil, errNotRunning
	} else if err != nil {
		return nil, fmt.Errorf("the worker did not answer: %w", err)
	}
	defer response.Body.Close()
	var refusal httpapi.RefusalError
	switch answer := json.NewDecoder(response.Body); response.StatusCode {
	case http.StatusOK:
		if err := answer.Decode(&keys); err != nil || o.Verb == verbAdd && len(keys) != 1 {
			return nil, errors.Join(errors.New("the worker's answer cannot be read"), err)
		}
		return keys, nil
	case http.StatusConflict:
		return nil, cmp.Or(answer.Decode(&refusal), error(&refusal))
	default:
		// Something else has the port of a worker that was killed.
		return nil, errNotRunning
	}
}

func (s *service) obey(ctx context.Context, o order) (keys []Keys, err error) {
	switch o.Verb {
	case verbFlush:
		err = s.vault.Flush(ctx)
	case verbRemove:
		err = s.RemoveUser(ctx, o.User)
	case verbAdd:
		keys = []Keys{{AccessKey: string(o.User)}}
		keys[0].SecretKey, err = s.AddUser(ctx, o.User)
	case verbList:
		var names []access.User
		names, err = s.Users()
		for _, name := range names {
			keys = append(keys, Keys{AccessKey: string(name)})
		}
	default:
		err = fmt.Errorf("the running worker does not know the order %.40q", o.Verb)
	}
	return keys, err
}

// serveAdmin takes orders on a loopback port of its own, whatever the worker's address and certificate are.
func (s *service) serveAdmin() (stop func(), _ error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	address, path := adminAddress{"http://" + listener.Addr().String(), rand.Text()}, filepath.Join(s.dir, adminFile)
	text, _ := json.Marshal(address) // It has only strings.
	if err := atomicfile.Write(path, text, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	handle := func(w http.ResponseWriter, r *http.Request) {
		var o order
		body := json.NewDecoder(io.LimitReader(r.Body, 1<<20))
		if httpapi.Authorise(r, address.Token) != nil || body.Decode(&o) != nil || !s.using.TryRLock() {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		defer s.using.RUnlock()
		if keys, err := s.obey(r.Context(), o); err != nil {
			httpapi.WriteError(w, s.log, httpapi.Refuse(http.StatusConflict, "%v", err))
		} else {
			httpapi.WriteJSON(w, http.StatusOK, keys)
		}
	}
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: http.HandlerFunc(handle)}
	go func() { _ = server.Serve(listener) }() // It ends with Close.
	return func() { _, _ = os.Remove(path), server.Close() }, nil
}
