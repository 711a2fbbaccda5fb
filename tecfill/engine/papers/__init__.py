"""The methods of five papers: VISTA, GLSKF, SMF-LRTC, SRTFTV and iSVD."""
