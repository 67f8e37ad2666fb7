package devnet

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/internal/worker"
)

// settingsFile changes the settings of one role's members.
type settingsFile interface {
	// check is set for the role's defaults, and writes nothing.
	check(name, text string) error
	set(home, name, text string) error
}

type settingsOf[C worker.Config] struct{ worker.Settings[C] }

func settingsFor[C worker.Config](s worker.Settings[C]) settingsFile { return settingsOf[C]{s} }

func (s settingsOf[C]) check(name, text string) error { return s.Assign(new(s.Defaults()), name, text) }

func (s settingsOf[C]) set(home, name, text string) error {
	config, err := s.Read(home)
	if err != nil {
		return err
	}
	if err := s.Assign(&config, name, text); err != nil {
		return err
	}
	return s.Write(home, config)
}

// setting is a parsed ROLE.SETTING=VALUE.
type setting struct {
	role       role
	name, text string
}

func parseSettings(assignments []string) (settings []setting, _ error) {
	for _, assignment := range assignments {
		key, text, hasValue := strings.Cut(assignment, "=")
		roleName, name, hasRole := strings.Cut(strings.ToLower(strings.TrimSpace(key)), ".")
		if !hasValue || !hasRole {
			return nil, fmt.Errorf("--set %.64q must look like provider.free-reads=0", assignment)
		}
		roleName = strings.ReplaceAll(roleName, "_", "-")
		i := slices.IndexFunc(roles, func(r role) bool { return r.name == roleName && r.settings != nil })
		if i < 0 {
			return nil, fmt.Errorf("--set: no worker has the role %.64q", roleName)
		}
		s := setting{roles[i], name, strings.TrimSpace(text)}
		if err := s.role.settings.check(s.name, s.text); err != nil {
			return nil, fmt.Errorf("--set %.64s: %w", key, err)
		}
		settings = append(settings, s)
	}
	return settings, nil
}

// applySettings writes them into the members' homes, where they stay.
func (p *plan) applySettings(home string, settings []setting) error {
	for _, s := range settings {
		for _, m := range p.withRole(s.role.name) {
			if err := s.role.settings.set(filepath.Join(home, folder, m.Name), s.name, s.text); err != nil {
				return fmt.Errorf("--set %s.%s: %w", s.role.name, s.name, err)
			}
		}
	}
	return nil
}
