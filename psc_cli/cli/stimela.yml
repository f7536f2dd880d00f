# Stimela cabs for psc. scripts/write_cabs.py generates this file: do not edit it.
cabs:
  psc.predict:
    command: psc predict
    info: Predict a sky model through the beams, into a column.
    inputs:
      ms:
        dtype: MS
        required: true
        policies: {positional_head: true}
        writable: true
        info: The Measurement Set.
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      column: {dtype: str, info: 'The column to write. [default: MODEL_DATA]'}
      pointing: {dtype: URI, info: 'A table of offsets, by name or path.', must_exist: false}
      shape: {dtype: URI, info: 'A table of aperture terms, by name or path.', must_exist: false}
      gains:
        dtype: List[URI]
        info: A table of gains, by name or path. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      scheduler: {dtype: str, info: Run on the Dask cluster with this scheduler.}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.solve-di:
    command: psc solve-di
    info: Solve for direction-independent gains.
    inputs:
      ms:
        dtype: List[MS]
        required: true
        policies: {positional_head: true, repeat: list}
        writable: true
        info: The Measurement Set, or several.
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      model-column: {dtype: str, info: 'Solve against this column. [default without --sky: MODEL_DATA]'}
      gain-type:
        dtype: str
        info: 'The kind of gain. [default: diagonal]'
        choices: [diagonal, phase, full]
      solint: {dtype: str, info: 'Solution interval: a duration, int, scan (or inf) or all. [default: 1min]'}
      solbw: {dtype: str, info: 'Solution bandwidth: a bandwidth, spw or all. [default: spw]'}
      robust:
        dtype: bool
        info: Down-weight outliers.
        policies: {explicit_false: --no-robust}
      refant: {dtype: str, info: 'The phase reference, by name. [default: a central antenna]'}
      min-snr: {dtype: float, info: 'Flag gains below this signal-to-noise ratio. [default: 3.0]'}
      max-flagged: {dtype: float, info: 'Exit 3 if a larger fraction of the solutions is flagged. [default: 0.5]'}
      gains:
        dtype: List[URI]
        info: A table of gains, by name or path. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      name: {dtype: str, info: 'The subtable to write. [default: PSC_GAINS]'}
      data-column: {dtype: str, info: 'The data to read. [default: DATA]'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      resume: {dtype: bool, info: Go on from the finished intervals of a run that was cut short.}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      scheduler: {dtype: str, info: Run on the Dask cluster with this scheduler.}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      output: {dtype: Directory, info: 'Write the table here instead, and leave the Measurement Set untouched. For several, a folder.'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.solve-pointing:
    command: psc solve-pointing
    info: Solve for each dish's pointing offsets.
    inputs:
      ms:
        dtype: List[MS]
        required: true
        policies: {positional_head: true, repeat: list}
        writable: true
        info: The Measurement Set, or several.
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      solint: {dtype: str, info: 'Solution interval: a duration, int, scan (or inf) or all. [default: 5min]'}
      solbw: {dtype: str, info: 'Solution bandwidth: a bandwidth, spw or all. [default: all]'}
      fit-gains:
        dtype: bool
        info: Solve for direction-independent gains together with the offsets.
        policies: {explicit_false: --no-fit-gains}
      gain-solint: {dtype: str, info: 'How often the antennas'' gains are solved. [default: --solint]'}
      gain-solbw: {dtype: str, info: 'The bandwidth that shares one gain: a bandwidth, spw or all. [default: spw]'}
      per-pol: {dtype: bool, info: 'One offset for each polarisation, which measures the squint.'}
      tie-antennas: {dtype: bool, info: 'One offset for the whole array, for faint fields.'}
      robust:
        dtype: bool
        info: Down-weight outliers.
        policies: {explicit_false: --no-robust}
      refant: {dtype: str, info: 'The phase reference, by name. [default: a central antenna]'}
      min-snr: {dtype: float, info: 'Flag gains below this signal-to-noise ratio. [default: 3.0]'}
      max-error: {dtype: str, info: 'Flag offsets less certain than this. [default: a tenth of the beam]'}
      max-flagged: {dtype: float, info: 'Exit 3 if a larger fraction of the solutions is flagged. [default: 0.5]'}
      refine: {dtype: str, info: 'Also solve for: sky (every component''s spectrum), dishes (each beam''s width), ionosphere, delays, bandpass, apertures (each beam''s shape), sources (gains towards the brightest), polarisation (of the brightest sources), all (those eight), baselines (closure errors), flux (one factor for each bright source), beam (one width).'}
      refine-sources: {dtype: int, info: 'The most sources for --refine flux. [default: 100]'}
      smooth: {dtype: bool, info: 'Tie the intervals together in time, as far as the data allow.'}
      gains:
        dtype: List[URI]
        info: A table of gains, by name or path. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      name: {dtype: str, info: 'The subtable to write. [default: PSC_POINTING]'}
      data-column: {dtype: str, info: 'The data to read. [default: DATA]'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      follow: {dtype: bool, info: 'Watch a growing Measurement Set, and print each interval''s offsets as a JSON line.'}
      idle-timeout: {dtype: str, info: 'Stop following when no row has come for this long. [default: 10min]'}
      resume: {dtype: bool, info: Go on from the finished intervals of a run that was cut short.}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      scheduler: {dtype: str, info: Run on the Dask cluster with this scheduler.}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      refined-sky: {dtype: File, info: 'With --refine sky or flux, write the refined source list here.'}
      output: {dtype: Directory, info: 'Write the table here instead, and leave the Measurement Set untouched. For several, a folder.'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.solve-shape:
    command: psc solve-shape
    info: Solve for each dish's aperture shape, with its offsets and gains.
    inputs:
      ms:
        dtype: List[MS]
        required: true
        policies: {positional_head: true, repeat: list}
        writable: true
        info: The Measurement Set, or several.
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      solint: {dtype: str, info: 'Solution interval: a duration, int, scan (or inf) or all. [default: 5min]'}
      fit-gains:
        dtype: bool
        info: Solve for direction-independent gains together with the offsets.
        policies: {explicit_false: --no-fit-gains}
      gain-solint: {dtype: str, info: 'How often the antennas'' gains are solved. [default: --solint]'}
      gain-solbw: {dtype: str, info: 'The bandwidth that shares one gain: a bandwidth, spw or all. [default: spw]'}
      tie-antennas: {dtype: bool, info: 'One offset for the whole array, for faint fields.'}
      robust:
        dtype: bool
        info: Down-weight outliers.
        policies: {explicit_false: --no-robust}
      refant: {dtype: str, info: 'The phase reference, by name. [default: a central antenna]'}
      min-snr: {dtype: float, info: 'Flag gains below this signal-to-noise ratio. [default: 3.0]'}
      max-error: {dtype: str, info: 'Flag offsets less certain than this. [default: a tenth of the beam]'}
      max-flagged: {dtype: float, info: 'Exit 3 if a larger fraction of the solutions is flagged. [default: 0.5]'}
      refine: {dtype: str, info: 'Also solve for: sky (every component''s spectrum), dishes (each beam''s width), ionosphere, delays, bandpass, apertures (each beam''s shape), sources (gains towards the brightest), polarisation (of the brightest sources), all (those eight), baselines (closure errors), flux (one factor for each bright source), beam (one width).'}
      refine-sources: {dtype: int, info: 'The most sources for --refine flux. [default: 100]'}
      terms: {dtype: str, info: 'Aperture terms: defocus, astigmatism, coma, spherical, width, subreflector, feed.'}
      smooth: {dtype: bool, info: 'Tie the intervals together in time, as far as the data allow.'}
      gains:
        dtype: List[URI]
        info: A table of gains, by name or path. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      name: {dtype: str, info: 'The subtable to write. [default: PSC_SHAPE]'}
      data-column: {dtype: str, info: 'The data to read. [default: DATA]'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      resume: {dtype: bool, info: Go on from the finished intervals of a run that was cut short.}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      scheduler: {dtype: str, info: Run on the Dask cluster with this scheduler.}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      output: {dtype: Directory, info: 'Write the table here instead, and leave the Measurement Set untouched. For several, a folder.'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.apply:
    command: psc apply
    info: Write calibrated data into a column.
    inputs:
      ms:
        dtype: List[MS]
        required: true
        policies: {positional_head: true, repeat: list}
        writable: true
        info: The Measurement Set, or several.
      mode:
        dtype: str
        info: 'correct: as if perfectly pointed. apparent: as if through one mean beam fixed on the sky, for an imager that knows no beam. residual: minus the model. [default: correct]'
        choices: [correct, apparent, residual]
      column: {dtype: str, info: 'The column to write. [default: CORRECTED_DATA]'}
      pointing: {dtype: URI, info: 'A table of offsets, by name or path.', must_exist: false}
      shape: {dtype: URI, info: 'A table of aperture terms, by name or path.', must_exist: false}
      gains:
        dtype: List[URI]
        info: A table of gains, by name or path. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      data-column: {dtype: str, info: 'The data to read. [default: DATA]'}
      interpolation:
        dtype: str
        info: 'How to go between the solutions in time. [default: nearest]'
        choices: [nearest, linear]
      max-gap: {dtype: str, info: 'The longest time without solutions to reach across. [default: 30min]'}
      from-field: {dtype: str, info: Use this field's solutions for all the selected data.}
      undo-flags: {dtype: bool, info: Only take back the flags that apply has set.}
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE.'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster.'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum.'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      scheduler: {dtype: str, info: Run on the Dask cluster with this scheduler.}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.budget:
    command: psc budget
    info: Say what accuracy to expect, before observing or solving.
    inputs:
      ms:
        dtype: MS
        required: false
        policies: {positional_head: true}
        writable: false
        info: The Measurement Set.
      telescope:
        dtype: str
        info: 'Without a Measurement Set. [default: vla]'
        choices: [vla, meerkat]
      layout: {dtype: URI, info: 'vla-a, vla-b, vla-c, vla-d, meerkat, ska-mid, or a layout file.', must_exist: false}
      antennas: {dtype: int, info: Use only this many of the layout's antennas.}
      direction: {dtype: str, info: The field's centre (J2000).}
      hour-angle: {dtype: float, info: 'At the middle of the observation, in hours.'}
      frequency: {dtype: str, info: The middle of the band.}
      bandwidth: {dtype: str, info: Over all spectral windows.}
      spws: {dtype: int, info: The number of spectral windows.}
      sefd: {dtype: str, info: A dish's system equivalent flux density.}
      tsys: {dtype: float, info: The system temperature in kelvin.}
      efficiency: {dtype: float, info: The aperture efficiency.}
      target: {dtype: str, info: 'The accuracy wanted. [default: 5arcsec]'}
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      solint: {dtype: str, info: 'Solution interval: a duration, int, scan (or inf) or all. [default: 5min]'}
      solbw: {dtype: str, info: 'Solution bandwidth: a bandwidth, spw or all. [default: all]'}
      gain-solint: {dtype: str, info: 'How often the antennas'' gains are solved. [default: --solint]'}
      gain-solbw: {dtype: str, info: 'The bandwidth that shares one gain: a bandwidth, spw or all. [default: spw]'}
      per-pol: {dtype: bool, info: 'One offset for each polarisation, which measures the squint.'}
      tie-antennas: {dtype: bool, info: 'One offset for the whole array, for faint fields.'}
      terms: {dtype: str, info: 'Aperture terms: defocus, astigmatism, coma, spherical, width, subreflector, feed.'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      plot: {dtype: File, info: 'Draw the signal and the accuracy, into a .png, .pdf or .svg file.'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.image:
    command: psc image
    info: Make a dirty image, its PSF and the mean beam.
    inputs:
      ms:
        dtype: List[MS]
        required: true
        policies: {positional_head: true, repeat: list}
        writable: false
        info: The Measurement Set, or several.
      size: {dtype: int, info: The image's side in pixels., required: true}
      cell: {dtype: str, info: A pixel's side., required: true}
      weight: {dtype: str, info: 'natural, uniform, or briggs[:ROBUSTNESS], usually -2 to 2. [default: natural]'}
      out: {dtype: str, info: The start of the images' names., required: true}
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      pointing: {dtype: URI, info: 'A table of offsets, by name or path.', must_exist: false}
      shape: {dtype: URI, info: 'A table of aperture terms, by name or path.', must_exist: false}
      gains:
        dtype: List[URI]
        info: A table of gains, by name or path. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      solutions:
        dtype: bool
        info: 'With no table named, apply the Measurement Set''s own. [default: yes]'
        policies: {explicit_false: --no-solutions}
      data-column: {dtype: str, info: 'The data to read. [default: DATA]'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.selfcal:
    command: psc selfcal
    info: Find the sky, the gains and the pointing together.
    inputs:
      ms:
        dtype: List[MS]
        required: true
        policies: {positional_head: true, repeat: list}
        writable: true
        info: The Measurement Set, or several.
      size: {dtype: int, info: The image's side in pixels., required: true}
      cell: {dtype: str, info: A pixel's side., required: true}
      weight: {dtype: str, info: 'natural, uniform, or briggs[:ROBUSTNESS], usually -2 to 2. [default: natural]'}
      out: {dtype: str, info: The start of the images' names., required: true}
      rounds: {dtype: int, info: 'The most rounds. [default: 15]'}
      sub-bands: {dtype: int, info: 'The images across the band. [default: 4]'}
      spectral-terms: {dtype: int, info: 'Taylor terms in the model. [default: 3]'}
      multiscale: {dtype: bool, info: 'Clean with several scales, for extended emission.'}
      gains-only: {dtype: bool, info: Leave the pointing alone.}
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      solint: {dtype: str, info: 'Solution interval: a duration, int, scan (or inf) or all. [default: 5min]'}
      gain-solint: {dtype: str, info: 'How often the antennas'' gains are solved. [default: --solint]'}
      gain-solbw: {dtype: str, info: 'The bandwidth that shares one gain: a bandwidth, spw or all. [default: spw]'}
      tie-antennas: {dtype: bool, info: 'One offset for the whole array, for faint fields.'}
      robust:
        dtype: bool
        info: Down-weight outliers.
        policies: {explicit_false: --no-robust}
      refant: {dtype: str, info: 'The phase reference, by name. [default: a central antenna]'}
      min-snr: {dtype: float, info: 'Flag gains below this signal-to-noise ratio. [default: 3.0]'}
      max-error: {dtype: str, info: 'Flag offsets less certain than this. [default: a tenth of the beam]'}
      gains:
        dtype: List[URI]
        info: A table of gains, by name or path. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      name: {dtype: str, info: 'The subtable to write. [default: PSC_POINTING, or PSC_GAINS with --gains-only]'}
      data-column: {dtype: str, info: 'The data to read. [default: DATA]'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      resume: {dtype: bool, info: Go on from the last finished round of a run that was cut short.}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      output: {dtype: Directory, info: 'Write the table here instead, and leave the Measurement Set untouched. For several, a folder.'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.simulate:
    command: psc simulate
    info: Simulate an observation with known offsets and gains.
    inputs:
      layout: {dtype: URI, info: 'vla-a, vla-b, vla-c, vla-d, meerkat, ska-mid, or a layout file. [default: vla-c]', must_exist: false}
      antennas: {dtype: int, info: Use only this many of the layout's antennas.}
      direction: {dtype: str, info: 'The field''s centre (J2000). [default: 08:13:59.0,+45.44.30]'}
      hour-angle: {dtype: float, info: 'At the middle of the observation, in hours. [default: -2.0]'}
      duration: {dtype: str, info: 'Time on the field, over all scans. [default: 10min]'}
      scans: {dtype: int, info: 'The number of scans. [default: 1]'}
      scan-gap: {dtype: str, info: 'The pause between scans. [default: 1h]'}
      integration: {dtype: str, info: 'The length of one integration. [default: 10s]'}
      frequency: {dtype: str, info: 'The middle of the band. [default: 1.5GHz]'}
      bandwidth: {dtype: str, info: 'Over all spectral windows. [default: 320MHz]'}
      channels: {dtype: int, info: 'In each spectral window. [default: 32]'}
      spws: {dtype: int, info: 'The number of spectral windows. [default: 1]'}
      correlations:
        dtype: int
        info: 'The number of correlations. [default: 2]'
        choices: [1, 2, 4]
      sefd: {dtype: str, info: 'A dish''s system equivalent flux density. [default: 358Jy]'}
      offset: {dtype: str, info: 'The largest fixed offset on each axis. [default: 20arcsec]'}
      drift: {dtype: str, info: 'The amplitude of the offsets'' drift. [default: 5arcsec]'}
      gain-amplitude: {dtype: float, info: 'The scatter of the gains'' amplitudes. [default: 0.0]'}
      gain-phase: {dtype: str, info: 'The scatter of the gains'' phases. [default: 0deg]'}
      gain-interval: {dtype: str, info: 'How often the gains change. [default: scan]'}
      seed: {dtype: int, info: 'The seed of everything random. [default: 1]'}
      terms: {dtype: str, info: 'Aperture terms: defocus, astigmatism, coma, spherical, width, subreflector, feed.'}
      deformation: {dtype: float, info: 'The scatter of each of the --terms, in radians of phase. [default: 0.15]'}
      width-scatter: {dtype: float, info: 'The scatter of the beams'' widths, as a fraction. [default: 0.0]'}
      ionosphere: {dtype: float, info: 'Phase gradients between antennas 2 km apart, in rad a degree at 1 GHz. [default: 0.0]'}
      closure-errors: {dtype: float, info: 'The scatter of each baseline''s amplitude, and phase in radians. [default: 0.0]'}
      delays: {dtype: float, info: 'The scatter of the delays in ns, drawn with the gains. [default: 0.0]'}
      bandpass-errors: {dtype: float, info: 'The scatter of each channel''s amplitude, and phase in radians. [default: 0.0]'}
      aperture-errors: {dtype: float, info: 'The scatter of each Zernike term of the apertures'' fields. [default: 0.0]'}
      source-errors: {dtype: float, info: 'Errors of the beams towards the brightest sources, and of their flux. [default: 0.0]'}
      polarisation: {dtype: float, info: 'The scatter of the brightest sources'' Q / I and U / I, or V / I. [default: 0.0]'}
      sky:
        dtype: List[URI]
        info: 'A sky model: a source list, a catalogue, a model image, or point[:JY]. Repeatable.'
        policies: {repeat: repeat}
        must_exist: false
      sky-flux:
        dtype: str
        info: 'Apparent fluxes are divided by the mean power beam. [default: apparent for an imager''s model without beam correction, else intrinsic]'
        choices: [intrinsic, apparent]
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      squint: {dtype: str, info: 'The R or X beam''s centre in arcsec at 1 GHz, or none. [default: the beam''s]'}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      smearing:
        dtype: bool
        info: 'Model time and bandwidth smearing. [default: unless the sky model holds it already]'
        policies: {explicit_false: --no-smearing}
      engine:
        dtype: str
        info: 'How to predict: by direct sums, by A-projection, or by whichever is faster. [default: auto]'
        choices: [auto, direct, aproject]
      accuracy: {dtype: float, info: 'The fast engines'' rms error, relative to the exact sum. [default: 0.0001]'}
      field-skies:
        dtype: Union[str, List[str]]
        info: A sky model for some fields only, besides --sky or in its place. Repeatable.
        policies: {repeat: repeat}
      parang: {dtype: bool, info: 'The data are not corrected for parallactic angle: turn Q and U too.'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      sources: {dtype: int, info: 'Points to draw if there is no --sky. [default: 50]'}
      total-flux: {dtype: str, info: 'The flux of those points. [default: 1.5Jy]'}
      overwrite: {dtype: bool, info: Replace an earlier simulation of that name.}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      out:
        dtype: MS
        required: true
        policies: {positional_head: true}
        info: The Measurement Set to write.
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.demo:
    command: psc demo
    info: 'Run the paper''s experiment: simulate, solve, apply, compare and plot.'
    inputs:
      folder:
        dtype: str
        required: false
        policies: {positional_head: true}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.inspect:
    command: psc inspect
    info: Say what psc sees in a Measurement Set, a solution table, a sky model or a beam.
    inputs:
      path:
        dtype: str
        required: true
        policies: {positional_head: true}
      frequency: {dtype: str, info: 'Of the widths or fluxes. [default: 1.4GHz, or the middle of a file''s own range]'}
      diameter: {dtype: str, info: 'The dish''s, for a beam that takes it from the data.'}
      data-column: {dtype: str, info: 'The data to read. [default: DATA]'}
      beam: {dtype: str, info: 'auto, none, airy[:DIAMETER], gaussian[:FWHM@FREQ], vla[:BAND], meerkat[:BAND][,up], zernike:FILE, fits:PATTERN or optics:FILE. [default: auto]'}
      antenna-beams:
        dtype: Union[str, List[str]]
        info: Another beam for the antennas whose names match. Repeatable.
        policies: {repeat: repeat}
      pointing-centre: {dtype: str, info: 'Where the dishes pointed. [default: the field''s DELAY_DIR]'}
      skip-bad-rows: {dtype: bool, info: 'Leave out a sky model''s malformed rows, and warn.'}
      field: {dtype: str, info: 'Fields by name or number, such as 0,3C*.'}
      spw: {dtype: str, info: 'Spectral windows and channels, such as 0~3:5~60.'}
      scan: {dtype: str, info: 'Scans, such as 1,4~7.'}
      timerange: {dtype: str, info: 'Times in UTC, such as 2024/03/01/10:00~11:30.'}
      uvrange: {dtype: str, info: 'Baseline lengths, such as ''>100m'' or 0~5klambda.'}
      antenna: {dtype: str, info: 'Antennas or baselines, such as ''ea01&ea02'' or ''!ea07''.'}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      plot: {dtype: File, info: 'Draw the beam into this PNG, PDF or SVG file.'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.export:
    command: psc export
    info: Export solutions.
    inputs:
      ms:
        dtype: List[MS]
        required: true
        policies: {positional_head: true, repeat: list}
        writable: true
        info: The Measurement Set, or several.
      table: {dtype: URI, info: 'The solution table, by name or path. [default: PSC_POINTING]', must_exist: false}
      to:
        dtype: str
        info: 'The format. [default: csv, or json with --json]'
        choices: [csv, json, casa, pointing, ddfacet, h5parm]
      part:
        dtype: str
        info: 'Which of the table''s solutions to export. [default: pointing]'
        choices: [pointing, gains, delays, bandpass, apertures, sources, polarisation, baselines]
      prior:
        dtype: bool
        info: 'With --to casa: include the gains that the solve was given with --gains.'
        policies: {explicit_false: --no-prior}
      restore: {dtype: bool, info: 'With --to pointing: put back the original POINTING subtable.'}
      facets: {dtype: str, info: 'With --to h5parm: a DS9 region file, or the most facets to choose around the bright sources. [default: 25]'}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      lock-timeout: {dtype: str, info: 'How long to wait for another writer. [default: 60s]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      output: {dtype: URI, info: 'Write here, rather than to standard output.'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.report:
    command: psc report
    info: Judge and plot a solution table, as one HTML page.
    inputs:
      ms:
        dtype: MS
        required: true
        policies: {positional_head: true}
        writable: false
        info: The Measurement Set.
      table: {dtype: URI, info: 'The solution table, by name or path. [default: PSC_POINTING, or else PSC_GAINS]', must_exist: false}
      figures: {dtype: str, info: Also write each figure as a file in this folder.}
      format:
        dtype: str
        info: 'The figures'' format. [default: png]'
        choices: [png, pdf]
      sky:
        dtype: List[URI]
        info: The table's sky model, if it has moved. Repeatable.
        policies: {repeat: repeat}
        must_exist: false
      images: {dtype: bool, info: 'Read the data, and image the residuals around the brightest sources before and after.'}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      memory: {dtype: str, info: 'The memory to stay within. [default: most of the machine''s]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      output: {dtype: File, info: 'The page. [default: obs-report.html for obs.ms, in the working folder]'}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
  psc.pointing-model:
    command: psc pointing-model
    info: Fit each dish's pointing model to many nights of offsets.
    inputs:
      inputs:
        dtype: List[URI]
        required: true
        policies: {positional_head: true, repeat: list}
        info: Measurement Sets, solution tables or CSV files.
      terms: {dtype: str, info: 'The terms of katpoint''s model to fit. [default: P1,P3,P4,P5,P6,P7,P8]'}
      in-use: {dtype: URI, info: 'The telescope''s models: each line is a name and a katpoint string.', must_exist: false}
      threads: {dtype: int, info: 'The most cores to use. [default: all]'}
      config: {dtype: URI, info: 'Options from a TOML file, or from one that comes with psc (paper, vla, meerkat).', must_exist: false}
      as-json: {dtype: bool, info: Print the result as JSON., nom_de_guerre: json}
      quiet: {dtype: bool, info: Print nothing on success.}
      verbose: {dtype: bool, info: Log more.}
    outputs:
      output: {dtype: File, info: 'Write the corrected models here: those in use, less the fit.'}
      report: {dtype: File, info: Write an HTML page of plots here.}
      summary: {dtype: File, info: 'Write the result as JSON to this file, last, and only on success.'}
