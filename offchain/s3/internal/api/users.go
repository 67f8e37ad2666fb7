package api

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/signature"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

// FirstUser exists from the start, with a secret that follows from the worker's key.
const FirstUser access.User = "owner"

const maxUsers = 10_000

// account is a user's record. That of the first user stays, without a secret, when it is removed.
type account struct{ Secret string }

var userName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9._@-]{0,63}$`)

// ErrUser reports a user that cannot be added or removed.
var ErrUser = errors.New("cannot change the user")

// accounts reads the users' records.
type accounts struct {
	vault       *vault.Vault
	firstSecret string
}

func (a accounts) secretOf(tx *vault.Tx, user access.User) string {
	record, found := users.Get(tx, string(user))
	if !found && user == FirstUser {
		return a.firstSecret
	}
	return record.Secret
}

func (a accounts) verifier() signature.Verifier {
	return signature.Verifier{Now: time.Now(), Secret: func(accessKey string) (secret string, _ error) {
		err := a.vault.View(func(tx *vault.Tx) error {
			secret = a.secretOf(tx, access.User(accessKey))
			return nil
		})
		return secret, err
	}}
}

// AddUser returns the new user's secret key. A user that was removed gets its buckets back.
func (s *Server) AddUser(ctx context.Context, user access.User) (secret string, _ error) {
	if !userName.MatchString(string(user)) {
		return "", fmt.Errorf(
			"%w: a name has 1 to 64 ASCII letters, digits and . _ @ -, and starts with a letter or a digit", ErrUser)
	}
	secret = rand.Text() + rand.Text()[:14] // as long as AWS's
	return secret, s.changeUsers(ctx, func(tx *vault.Tx) error {
		switch {
		case s.accounts.secretOf(tx, user) != "":
			return fmt.Errorf("%w: %s exists; remove it first to give it a new secret", ErrUser, user)
		case len(s.accounts.list(tx)) >= maxUsers:
			return fmt.Errorf("%w: there are %d already", ErrUser, maxUsers)
		}
		users.Set(tx, string(user), account{secret})
		return nil
	})
}

// RemoveUser ends a user's access at once, and leaves its buckets.
func (s *Server) RemoveUser(ctx context.Context, user access.User) error {
	return s.changeUsers(ctx, func(tx *vault.Tx) error {
		switch {
		case s.accounts.secretOf(tx, user) == "":
			return fmt.Errorf("%w: there is no user %.70q", ErrUser, user)
		case user == FirstUser:
			users.Set(tx, string(user), account{})
		default:
			users.Delete(tx, string(user))
		}
		return nil
	})
}

func (s *Server) changeUsers(ctx context.Context, change func(*vault.Tx) error) error {
	if err := s.vault.Update(ctx, change); err != nil || !s.config.AckNetwork {
		return err
	}
	return s.vault.Flush(ctx)
}

func (a accounts) list(tx *vault.Tx) (names []access.User) {
	if a.secretOf(tx, FirstUser) != "" {
		names = append(names, FirstUser)
	}
	for name := range users.Range(tx, "", "") {
		if access.User(name) != FirstUser {
			names = append(names, access.User(name))
		}
	}
	slices.Sort(names)
	return names
}

// Users lists the users, in order.
func (s *Server) Users() (names []access.User, _ error) {
	err := s.vault.View(func(tx *vault.Tx) error { names = s.accounts.list(tx); return nil })
	return names, err
}
