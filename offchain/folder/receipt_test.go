package folder

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
)

func TestReceipt(t *testing.T) {
	a := planOf(t, writeFiles(t, map[string][]byte{"a": randomBytes(1, 3000), "b": {1}}), Extended).Home().Aggregate
	receipt, err := NewReceipt(a, 0, 7)
	require.NoError(t, err)
	data, err := json.Marshal(receipt)
	require.NoError(t, err)
	text, cid := string(data), receipt.CID.String()
	check := func(text string) (aggregate.Segment, error) {
		read, err := ReadReceipt(strings.NewReader(text))
		if err != nil {
			return aggregate.Segment{}, err
		}
		require.Equal(t, uint64(7), read.DealID)
		return read.Verify()
	}

	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	require.NoError(t, err)
	typed := strings.NewReplacer(`"deal_id":7`, `"deal_id":"7"`, `"index_entries":0`, `"index_entries":"0"`,
		`"proof":"`, `"proof":" 0x`, cid, " "+strings.ToUpper(cid))
	for _, variant := range []string{text, "\uFEFF" + text + "\r\n", utf16, typed.Replace(text)} {
		segment, err := check(variant)
		require.NoError(t, err)
		require.Equal(t, a.Segment(0), segment)
	}

	shorter, otherDeal := receipt.CID, receipt.DealCID
	shorter.Size--
	otherDeal.Root[0] ^= 1
	for _, change := range [][2]string{
		{`"version":1`, `"version":2`}, {`"version":1,`, ``},
		{cid, a.Segment(1).CID.String()}, {cid, shorter.String()}, {cid, receipt.CID.V1()},
		{`"deal_id":7`, `"deal_id":-7`}, {`"deal_id":7,`, ``},
		{a.CID().String(), otherDeal.String()},
		{`"unaligned":true`, `"unaligned":false`}, {`"index_entries":0`, `"index_entries":128`}, {`"layout"`, `"other"`},
		{`"proof":"01`, `"proof":"02`}, {`"}`, `00"}`}, {`"proof"`, `"other"`},
		{text, "null"}, {text, "[]"}, {text, ""},
	} {
		require.Contains(t, text, change[0])
		_, err := check(strings.Replace(text, change[0], change[1], 1))
		require.ErrorIs(t, err, ErrInvalidReceipt, change[1])
	}
	_, err = ReadReceipt(bytes.NewReader(make([]byte, MaxReceiptBytes+1)))
	require.ErrorContains(t, err, "longer than")
}
