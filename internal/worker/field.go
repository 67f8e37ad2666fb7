package worker

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/internal/human"
)

// Size is a setting in bytes, written like "64MiB".
type Size uint64

// String returns the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	for i, unit := range []string{"PiB", "TiB", "GiB", "MiB", "KiB"} {
		if scale := Size(1) << (50 - 10*i); s != 0 && s%scale == 0 {
			return fmt.Sprintf("%d%s", uint64(s/scale), unit)
		}
	}
	return strconv.FormatUint(uint64(s), 10)
}

// Duration is a setting of time, written like "90s" or "30d".
type Duration time.Duration

// String returns the duration exactly, in the largest unit that divides it.
func (d Duration) String() string {
	for _, unit := range []struct {
		name  string
		scale time.Duration
	}{{"d", 24 * time.Hour}, {"h", time.Hour}, {"m", time.Minute}, {"s", time.Second}} {
		if d != 0 && time.Duration(d)%unit.scale == 0 {
			return fmt.Sprintf("%d%s", int64(time.Duration(d)/unit.scale), unit.name)
		}
	}
	if d == 0 {
		return "0s"
	}
	return strconv.FormatFloat(float64(d)/float64(time.Millisecond), 'f', -1, 64) + "ms"
}

// List is a setting of several values, with commas between. Unlike a []string, it leaves a Config comparable.
type List string

// Items returns the values.
func (l List) Items() []string { return strings.Fields(strings.ReplaceAll(string(l), ",", " ")) }

// field is one setting of a Config.
type field struct {
	key, doc string
	value    reflect.Value
}

func fieldsOf[C Config](config *C) []field {
	var fields []field
	value := reflect.ValueOf(config).Elem()
	for _, f := range reflect.VisibleFields(value.Type()) {
		if key := f.Tag.Get("toml"); key != "" {
			fields = append(fields, field{key, f.Tag.Get("doc"), value.FieldByIndex(f.Index)})
		}
	}
	return fields
}

func (f field) kind() string {
	if f.value.Kind() == reflect.Slice {
		return "strings"
	}
	return strings.ToLower(f.value.Type().Name())
}

// String returns the value as Set takes it.
func (f field) String() string {
	if list, ok := f.value.Interface().([]string); ok {
		return strings.Join(list, ",")
	}
	return fmt.Sprint(f.value.Interface())
}

// line returns the setting as a line of TOML, whose strings and lists include JSON's.
func (f field) line() string {
	value := f.value.Interface()
	if text, ok := value.(fmt.Stringer); ok {
		value = text.String()
	} else if list, ok := value.([]string); ok && list == nil {
		value = []string{}
	} else if list, ok := value.(List); ok {
		value = list.Items()
	}
	encoded, _ := json.Marshal(value) // every type of setting can be encoded
	return f.key + " = " + string(encoded)
}

// Set takes the value as people type it.
func (f field) Set(text string) (err error) {
	text = strings.TrimSpace(text)
	switch to := f.value.Addr().Interface().(type) {
	case *string:
		*to = text
	case *List:
		*to = List(text)
	case *[]string:
		*to = List(text).Items()
	case *bool:
		*to, err = human.ParseBool(text)
	case *int:
		if *to, err = strconv.Atoi(text); err != nil {
			err = fmt.Errorf("%.64q is not a whole number", text)
		}
	case *uint64:
		if *to, err = strconv.ParseUint(text, 10, 64); err != nil {
			err = fmt.Errorf("%.64q is not a whole number of 0 or more", text)
		}
	case *Size:
		*(*uint64)(to), err = human.ParseSize(text)
	case *Duration:
		*(*time.Duration)(to), err = human.ParseDuration(text)
	default:
		err = fmt.Errorf("a setting cannot have the type %s", f.value.Type())
	}
	return err
}

func (f field) setTOML(value any) error {
	switch value := value.(type) {
	case string, bool, int64:
		return f.Set(fmt.Sprint(value))
	case float64:
		return f.Set(strconv.FormatFloat(value, 'f', -1, 64))
	case []any:
		return f.setList(value)
	default:
		return errors.New("put the value in quotes")
	}
}

func (f field) setList(values []any) error {
	var items []string
	for _, value := range values {
		items = append(items, strings.TrimSpace(fmt.Sprint(value)))
	}
	switch to := f.value.Addr().Interface().(type) {
	case *[]string:
		*to = items
	case *List:
		*to = List(strings.Join(items, ","))
	default:
		return errors.New("takes one value, not a list")
	}
	return nil
}
